"""The methods that are compared. Each measures a batch, and is timed on that alone."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from egljax import calibrate, fit
from egljax.calibration.means import SHAPE_NOISE, Terms, calibrated_terms, classical_terms
from egljax.calibration.selection import PREFIX
from egljax.experiments.calibration.cases import PIXEL, Case, Drawn, StudyBatch
from egljax.experiments.peers import anacal, hsm


class MethodShapes(NamedTuple):
    """A batch, as one method sees it."""

    terms: Callable[[float, float], Terms]  # above a least S/N and a least size
    failed: int
    seconds: float


def _above(columns: Any, snr: float, size: float) -> Terms:
    return calibrated_terms(columns, lambda c: (c["snr"] > snr) & (c["size"] > size))


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """What a call returns, and its CPU seconds."""
    start = time.process_time()
    return call(), time.process_time() - start


def with_calibrate(case: Case, drawn: Drawn, batch: StudyBatch) -> MethodShapes:
    """``calibrate`` with its defaults."""
    result, seconds = _timed(lambda: calibrate(batch.image, batch.weight, **batch.keywords))
    return MethodShapes(partial(_above, _arrays(result)), int(np.sum(~result.ok)), seconds)


def _arrays(result: Any) -> dict[str, np.ndarray]:
    return {name: np.asarray(values) for name, values in result.to_table().items()}


def with_classical(case: Case, drawn: Drawn, batch: StudyBatch) -> MethodShapes:
    """``fit`` with its defaults, and the classical estimator."""
    keywords = {name: value for name, value in batch.keywords.items() if name != "ids"}
    result, seconds = _timed(lambda: fit(batch.image, batch.weight, **keywords))
    columns, sizes = _arrays(result), (result.observed_sigma / result.psf_sigma) ** 2 - 1

    def terms(snr: float, size: float) -> Terms:
        return classical_terms(columns, np.asarray((result.snr > snr) & (sizes > size)))

    return MethodShapes(terms, int(np.sum(~result.ok)), seconds)


def with_anacal(case: Case, drawn: Drawn, batch: StudyBatch) -> MethodShapes:
    """FPFS with its noise correction, at the true positions."""
    side, ids = case.side, batch.keywords["ids"]
    psf = case.exposures[0].profile().drawImage(nx=side, ny=side, scale=PIXEL, offset=(0.5, 0.5))
    xy = np.tile(drawn.positions, (4, 1)) / PIXEL + (side - 1) / 2
    noise = np.random.default_rng(ids[0]).standard_normal((len(ids) // 4, side, side), np.float32)
    noise = np.tile(noise, (4, 1, 1)) * np.sign(ids).astype(np.float32)[:, None, None]
    rows, seconds = _timed(anacal.prepare_shapes(batch.image, psf.array, xy, noise, PIXEL))
    own = anacal.columns(rows, hsm.prepare(psf.array)().moments_sigma * PIXEL)
    columns = {PREFIX + name: values for name, values in own.items()}
    return MethodShapes(partial(_above, columns), int(np.sum(~own["ok"])), seconds)


def with_regauss(case: Case, drawn: Drawn, batch: StudyBatch) -> MethodShapes:
    """HSM's re-Gaussianisation, with the usual weights and responsivity and no calibration."""
    calls = [hsm.prepare(stamp[0], drawn.psfs[0], sky_var=1.0) for stamp in batch.image]
    shapes, seconds = _timed(lambda: [call() for call in calls])
    found = hsm.columns(shapes)
    e, variance, resolution = found["e"], found["variance"], found["resolution"]

    def terms(snr: float, size: float) -> Terms:
        kept = found["ok"] & (found["snr"] > snr) & (resolution > size * (1 - resolution))
        weight = kept / (SHAPE_NOISE**2 + variance)
        responsivity = 1 - np.average(np.sum(e**2, 1) / 2 - variance, weights=weight)
        response = 2 * responsivity * weight[:, None, None] * np.eye(2)
        return Terms(weight[:, None] * e, response, kept)

    return MethodShapes(terms, int(np.sum(~found["ok"])), seconds)


METHODS = {
    "calibrate": with_calibrate,
    "classical": with_classical,
    "AnaCal": with_anacal,
    "REGAUSS": with_regauss,
}
