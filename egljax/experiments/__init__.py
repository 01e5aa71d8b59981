"""Tests of a shape estimator on simulated galaxies."""

import lazy_loader

# The names in __init__.pyi load on first use, so that a peer's process does not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
