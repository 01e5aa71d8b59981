"""The types that carry pixels, with their weights, PSFs and noise."""
