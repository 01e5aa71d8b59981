"""The bias from PSFs that change with colour, before it is corrected and after."""
