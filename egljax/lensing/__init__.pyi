from .galaxies import treecorr_catalog
from .maps import MassMap, mass_map
from .null_tests import check
from .rings import tangential_shear
from .verdicts import Checks, NullTest

__all__ = [
    "Checks",
    "MassMap",
    "NullTest",
    "check",
    "mass_map",
    "tangential_shear",
    "treecorr_catalog",
]
