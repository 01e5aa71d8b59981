"""The noise of the pixels: its one model, and every way of finding it."""
