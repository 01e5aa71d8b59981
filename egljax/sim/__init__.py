"""Simulated data: stamps in pure JAX, batched and differentiable, and whole blended scenes."""

from egljax.sim.pixels import draw
from egljax.sim.scenes import Scene, scene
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
    "Scene",
    "Source",
    "Stamps",
    "airy",
    "asymmetric",
    "de_vaucouleurs",
    "draw",
    "exponential",
    "gaussian",
    "moffat",
    "scene",
    "simulate",
]
