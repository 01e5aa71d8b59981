"""What a batch's input showed as it was measured: the flags, units and warnings that follow."""

import warnings
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from egljax.calibration.result import Calibration
from egljax.data.foreign import Numbers
from egljax.data.observations import Observations
from egljax.data.screening import Problem
from egljax.data.stacks import Ragged, is_shared, plane_of
from egljax.data.stamp_noise import StampNoise
from egljax.errors import BadObjectsWarning, InputError, InputWarning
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
    """The blank and clipped stamps of a batch, and its units, noted chunk by chunk."""

    def __init__(self, data: Observations) -> None:
        self._data = data
        #: For each object, the user's flux of one unit of the solver's.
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


def report(problems: np.ndarray, observations: Observations) -> None:
    """Warn of objects with bad input; raise if the fault lies in what they all share.

    Wrong weights are only named: putting them right would make a result depend on its batch.
    """
    data = observations[None] if observations.single else observations
    causes = {
        Problem.WEIGHT: data.weight,
        Problem.PSF: data.psf,
        Problem.GEOMETRY: (data.jacobian, data.offset),
        Problem.PHOTOMETRY: (data.sky, data.flux_scale),
        Problem.NOISE_MODEL: data.correlation,
    }
    for problem in Problem:
        which = np.flatnonzero(problems & int(problem))
        if not len(which):
            continue
        stacks = jax.tree.leaves(causes.get(problem), lambda node: isinstance(node, Ragged))
        is_common = bool(stacks) and all(map(is_shared, stacks))
        # One object in a batch is no more a wrong call than one among many.
        if is_common and (observations.single or len(data) > 1):
            raise InputError(f"cannot fit with {problem.words}")
        warnings.warn(BadObjectsWarning(problem.words, which.tolist(), len(data)), stacklevel=3)
    noise = StampNoise.of(data, quick=True)
    if said := [*noise.faults(), *noise.correlations()]:
        advice = "pass egljax.Observations(...).with_measured_noise() to go by the sky"
        if data.psf is None and any(band.power == 0 for band in noise.bands.values()):
            advice = f"the second argument is the weight, and a PSF goes in psf=; or {advice}"
        message = f"{'; '.join(said)}. Errors and mean shears will be wrong: {advice}"
        warnings.warn(message, InputWarning, stacklevel=3)
