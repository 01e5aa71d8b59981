"""From a calibrated catalogue to science: correlations, mass maps and null tests."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from egljax.lensing.correlations import treecorr_catalog
    from egljax.lensing.maps import MassMap, mass_map
    from egljax.lensing.null_tests import check
    from egljax.lensing.rings import tangential_shear
    from egljax.lensing.verdicts import Checks, NullTest

__all__ = [
    "Checks",
    "MassMap",
    "NullTest",
    "check",
    "mass_map",
    "tangential_shear",
    "treecorr_catalog",
]

# Loaded on first use, so that a command's closing summary does not wait for scipy.
_HOMES = {
    "Checks": "verdicts",
    "MassMap": "maps",
    "NullTest": "verdicts",
    "check": "null_tests",
    "mass_map": "maps",
    "tangential_shear": "rings",
    "treecorr_catalog": "correlations",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
