"""Shapes with their response to shear, and the mean shears that follow from them."""

from egljax.calibration.result import Calibration

__all__ = ["Calibration"]
