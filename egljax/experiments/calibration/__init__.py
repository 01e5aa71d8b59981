"""The test of ``calibrate`` on images drawn by GalSim, beside AnaCal and REGAUSS."""

from egljax.experiments.calibration.study import run

__all__ = ["run"]
