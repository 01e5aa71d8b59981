"""What was seen in a batch's pixels as they were read, and what that does to its results."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from egljax.calibration.result import Calibration
from egljax.data.foreign import Numbers
from egljax.data.observations import Observations
from egljax.data.stacks import plane_of
from egljax.flags import Flag
from egljax.solver.result import FitResult

_Result = TypeVar("_Result", FitResult, Calibration)

#: The power of the unit of flux in each result that has it.
_POWERS = {"b_cov": 2} | dict.fromkeys(
    ("b", "flux", "flux_err", "flux_dg", "band_flux", "band_flux_err", "band_flux_dg"), 1
)
#: Light this near to a stamp's ceiling, and this many pixels from an object, saturates it.
_NEAR_CEILING, _REACH = 0.9, 2


class Findings:
    """Filled in chunk by chunk."""

    def __init__(self, data: Observations) -> None:
        self._data = data
        #: What the solver's fluxes are in.
        self.flux_unit = np.ones(len(data))
        self._blank = np.zeros(len(data), bool)
        self._ceilings: dict[int, np.ndarray] = {}

    def note(self, which: np.ndarray, blank: np.ndarray, ceilings: np.ndarray) -> None:
        """Which objects are blank, and the level at which each exposure is clipped, or NaN."""
        self._blank[which] = blank
        for row in np.flatnonzero(np.isfinite(ceilings).any(1)):
            self._ceilings[int(which[row])] = ceilings[row]

    def flags(self, flags: Numbers, centroids: Numbers) -> np.ndarray:
        """The solver's flags, with these findings. A centroid that is not known is NaN."""
        found = np.where(self._blank & (flags & Flag.BadInput.value == 0), Flag.NoSource, flags)
        for index, ceilings in self._ceilings.items():
            if _is_clipped(self._data[index], centroids[index], ceilings):
                found[index] |= Flag.Saturated
        return found.astype(np.int32)

    def in_given_units(self, result: _Result) -> _Result:
        """The result in the user's unit of flux: in float64, where its own type is too narrow."""
        if (self.flux_unit == 1).all():
            return result
        changes = {}
        for name, power in _POWERS.items():
            if (values := getattr(result, name, None)) is not None:
                exact = (values.T * self.flux_unit**power).T
                with np.errstate(all="ignore"):
                    narrow = exact.astype(values.dtype)
                changes[name] = narrow if np.array_equal(narrow, exact, equal_nan=True) else exact
        return replace(result, **changes)  # type: ignore[arg-type]


def _is_clipped(one: Observations, centroid: Numbers, ceilings: np.ndarray) -> bool:
    """Whether the flat top is the object's own, and not a neighbour's."""
    images = one[None].image
    middle = (np.array(plane_of(images, 0, 0).shape[::-1]) - 1) / 2
    xy = next(xy for xy in (centroid, one.guess[:2], middle) if np.isfinite(xy).all())
    world = one.jacobian[0] @ (xy - one.offset[0])
    for k in np.flatnonzero(np.isfinite(ceilings)).tolist():
        if not abs(np.linalg.det(one.jacobian[k])) > 0:
            continue
        x, y = np.linalg.solve(one.jacobian[k], world) + one.offset[k]
        image = plane_of(images, 0, k)
        height, width = image.shape
        near = np.hypot(np.arange(width) - x, np.arange(height)[:, None] - y) <= _REACH
        light = image[near] - one.sky[k]
        if (light >= _NEAR_CEILING * (ceilings[k] - one.sky[k])).any():
            return True
    return False
