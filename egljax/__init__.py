"""Galaxy shapes for weak lensing: the Elliptical Gauss-Laguerre method in JAX."""

import lazy_loader

from egljax import backend as _backend  # noqa: F401  # it watches for a fork

# The names in __init__.pyi load on first use, so that `egljax --help` does not wait for JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_SUBPACKAGES = "basis batch experiments geometry lensing plot sim solver survey"
# `from egljax import *` must not need the extras that the subpackages do.
__all__ = [name for name in _names if name not in _SUBPACKAGES.split()]
