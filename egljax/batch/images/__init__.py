"""``calibrate_image``: a whole image, cut into cells of one size."""

from egljax.batch.images.calibrating import calibrate_image
from egljax.batch.images.calibrator import CellCalibrator

__all__ = ["CellCalibrator", "calibrate_image"]
