"""Galaxy shapes for weak lensing: the Elliptical Gauss-Laguerre method in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from egljax import backend as _backend  # noqa: F401  # it watches for a fork
from egljax._version import __version__
from egljax.errors import InputError, InputWarning
from egljax.flags import Flag

if TYPE_CHECKING:
    from egljax.basis.expansion import Expansion
    from egljax.batch.calibrating import calibrate
    from egljax.batch.fitting import fit
    from egljax.batch.images.calibrating import calibrate_image
    from egljax.batch.images.calibrator import CellCalibrator
    from egljax.calibration.result import Calibration
    from egljax.data.observations import Observations
    from egljax.lensing.mean_shear import mean_shear
    from egljax.solver.result import FitResult
    from egljax.solver.stamp import fit_stamp
    from egljax.solver.visibilities import fit_visibilities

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
    "Calibration": "calibration.result",
    "CellCalibrator": "batch.images.calibrator",
    "Expansion": "basis.expansion",
    "FitResult": "solver.result",
    "Observations": "data.observations",
    "calibrate": "batch.calibrating",
    "calibrate_image": "batch.images.calibrating",
    "fit": "batch.fitting",
    "fit_stamp": "solver.stamp",
    "fit_visibilities": "solver.visibilities",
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
