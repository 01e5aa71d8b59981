"""Shears, shapes and basis ellipses, in the conventions of ``galsim.Shear``."""

from egljax.geometry.ellipse import Ellipse
from egljax.geometry.shear import (
    add_shears,
    e_to_eta,
    e_to_g,
    eta_to_e,
    eta_to_g,
    g_to_e,
    g_to_eta,
    shear_matrix,
    shear_shape,
)

__all__ = [
    "Ellipse",
    "add_shears",
    "e_to_eta",
    "e_to_g",
    "eta_to_e",
    "eta_to_g",
    "g_to_e",
    "g_to_eta",
    "shear_matrix",
    "shear_shape",
]
