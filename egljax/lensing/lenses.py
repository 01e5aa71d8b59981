"""Strong peaks of the mass map, modelled so that the null tests can take their shear out.

A cluster's shear is smooth over a small field, and so is the PSF. The two then correlate by
chance, by more than a jackknife of that field can know.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from egljax.lensing.cells import Cells
from egljax.lensing.maps import MassMap
from egljax.lensing.sphere import Placing, local_axes, normalized

_SIGNIFICANT, _MOST = 5.0, 8
#: Each lens is a sum of isothermal spheres with these cores, in units of the map's smoothing.
_CORES = np.array([0.3, 1.2, 5.0])


@dataclass(frozen=True)
class Lenses:
    """Round lenses at fixed places."""

    centers: np.ndarray
    cores: np.ndarray
    strengths: np.ndarray
    #: Of their shear over the survey.
    mean: complex

    @classmethod
    def fit(cls, cells: Cells, found: MassMap, placing: Placing) -> "Lenses | None":
        """Those that the map of these cells shows, if any."""
        if not len(centers := _peaks(found, placing)):
            return None
        cores = _CORES * found.smoothing * placing.radians
        ones = np.ones(len(cells.weight))
        terms = np.column_stack([_spheres(cells.places, centers, cores), ones, 1j * ones])
        normal = (terms.conj().T * cells.weight) @ np.column_stack([terms, cells.shear])
        strengths = np.linalg.lstsq(normal.real[:, :-1], normal.real[:, -1])[0]
        # The constant shear is fitted, but is no part of a lens.
        mean = np.average(terms[:, :-2] @ strengths[:-2], weights=cells.weight)
        return cls(centers, cores, strengths[:-2], complex(mean))

    def shear(self, places: np.ndarray) -> np.ndarray:
        """g1 + i g2 in each place's own axes, less its mean."""
        spheres = _spheres(np.nan_to_num(places), self.centers, self.cores)
        return spheres @ self.strengths - self.mean


def _peaks(found: MassMap, placing: Placing) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        height = np.nan_to_num(found.e / found.noise, posinf=0, neginf=0)
    rows, columns = np.nonzero((height == maximum_filter(height, 7)) & (height > _SIGNIFICANT))
    highest = np.argsort(-height[rows, columns])[:_MOST]
    left, right, bottom, _ = found.extent
    step = (right - left) / height.shape[1]
    plane = (np.column_stack([columns, rows])[highest] + 0.5) * step + (left, bottom)
    center = placing.vectors(*found.center)
    return normalized(center + plane * placing.radians @ np.array(local_axes(center)))


def _spheres(places: np.ndarray, centers: np.ndarray, cores: np.ndarray) -> np.ndarray:
    """(places, centres × cores): the shear of each sphere with κ = 1 at its centre."""
    west, north = local_axes(places)
    offset = ((west + 1j * north) @ centers.T)[..., None]
    root = np.hypot(abs(offset), cores)
    return (-cores * offset**2 / (root * (root + cores) ** 2)).reshape(len(places), -1)
