"""The Gauss-Laguerre functions and their matrices. b is packed as ``galsim.Shapelet.bvec``."""

from egljax.basis.expansion import evaluate, fourier_transform
from egljax.basis.packing import size
from egljax.basis.transforms import (
    convolution_matrix,
    dilation_matrix,
    generators,
    shearing_matrix,
    transformation_matrix,
    translation_matrix,
)

__all__ = [
    "convolution_matrix",
    "dilation_matrix",
    "evaluate",
    "fourier_transform",
    "generators",
    "shearing_matrix",
    "size",
    "transformation_matrix",
    "translation_matrix",
]
