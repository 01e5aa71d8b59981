"""The PSF: its models over an image, and the measures of its size and shape."""
