"""Galaxy shapes for weak lensing: the Elliptical Gauss-Laguerre method in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from egljax import backend as _backend  # noqa: F401  # it watches for a fork
from egljax._version import __version__
from egljax.errors import InputError, InputWarning
from egljax.flags import Flag

if TYPE_CHECKING:
    from egljax.basis import Expansion
    from egljax.batch import calibrate, fit
    from egljax.batch.images import CellCalibrator, calibrate_image
    from egljax.calibration import Calibration
    from egljax.data import Observations
    from egljax.lensing.mean_shear import mean_shear
    from egljax.solver import FitResult, fit_stamp, fit_visibilities

__all__ = [
    "Calibration",
    "CellCalibrator",
    "Expansion",
    "FitResult",
    "Flag",
    "InputError",
    "InputWarning",
    "Observations",
    "__version__",
    "calibrate",
    "calibrate_image",
    "fit",
    "fit_stamp",
    "fit_visibilities",
    "mean_shear",
]

# Loaded on first use, so that `egljax --help` does not wait for jax.
_HOMES = {
    "Calibration": "calibration",
    "CellCalibrator": "batch.images",
    "Expansion": "basis",
    "FitResult": "solver",
    "Observations": "data",
    "calibrate": "batch",
    "calibrate_image": "batch.images",
    "fit": "batch",
    "fit_stamp": "solver",
    "fit_visibilities": "solver",
    "mean_shear": "lensing.mean_shear",
}
_PUBLIC_MODULES = (
    "basis",
    "batch",
    "experiments",
    "geometry",
    "lensing",
    "plot",
    "sim",
    "solver",
    "survey",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"egljax.{_HOMES[name]}"), name)
    if name in _PUBLIC_MODULES:
        return importlib.import_module(f"egljax.{name}")
    raise AttributeError(f"module 'egljax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PUBLIC_MODULES]
