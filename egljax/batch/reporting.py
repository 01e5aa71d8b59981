"""What ``fit`` and ``calibrate`` say about their input, once it has been measured."""

import warnings

import jax
import numpy as np

from egljax.data.observations import Observations
from egljax.data.problems import Problem
from egljax.data.stacks import Ragged, is_shared
from egljax.data.stamp_noise import StampNoise
from egljax.errors import BadObjectsWarning, InputError, InputWarning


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
