"""Whole images. A format is one module, with one function that ``listing.FORMATS`` names."""

from egljax.io.images.listing import list_ccds
from egljax.io.images.pixels import read_image, read_segmentation

__all__ = ["list_ccds", "read_image", "read_segmentation"]
