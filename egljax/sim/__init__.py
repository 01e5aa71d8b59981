"""Simulated galaxies and PSFs: pure JAX, batched, seeded and differentiable."""

from egljax.sim.pixels import draw
from egljax.sim.source import (
    Source,
    airy,
    asymmetric,
    de_vaucouleurs,
    exponential,
    gaussian,
    moffat,
)
from egljax.sim.stamps import Stamps, simulate

__all__ = [
    "Source",
    "Stamps",
    "airy",
    "asymmetric",
    "de_vaucouleurs",
    "draw",
    "exponential",
    "gaussian",
    "moffat",
    "simulate",
]
