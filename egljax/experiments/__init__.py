"""Tests of a shape estimator on simulated galaxies."""

from egljax.experiments.estimators import regauss
from egljax.experiments.ring import RingResult, ring_test

__all__ = ["RingResult", "regauss", "ring_test"]
