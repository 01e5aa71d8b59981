from . import basis as basis
from . import batch as batch
from . import experiments as experiments
from . import geometry as geometry
from . import lensing as lensing
from . import plot as plot
from . import sim as sim
from . import solver as solver
from . import survey as survey
from ._version import __version__
from .basis.expansion import Expansion
from .batch.calibrating import calibrate
from .batch.fitting import fit
from .batch.images.calibrating import calibrate_image
from .batch.images.calibrator import CellCalibrator
from .calibration.result import Calibration
from .data.observations import Observations
from .errors import InputError, InputWarning
from .flags import Flag
from .lensing.mean_shear import mean_shear
from .solver.result import FitResult
from .solver.stamp import fit_stamp
from .solver.visibilities import fit_visibilities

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
