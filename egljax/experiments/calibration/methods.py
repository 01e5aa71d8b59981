"""The methods that are compared. Each measures a batch, and is timed on that alone."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from egljax import calibrate, fit
from egljax.calibration.means import SHAPE_NOISE, Terms, calibrated_terms, classical_terms
from egljax.calibration.selection import PREFIX
from egljax.errors import import_extra
from egljax.experiments.calibration.cases import PIXEL, Case
from egljax.experiments.calibration.images import Drawn, StudyBatch

#: AnaCal's kernel in arcseconds, and its C₀ over the noise of M₀₀: the best of a 5 × 6 scan.
_ANACAL_SIGMA, _ANACAL_C0 = 0.68, 40.0


class MethodShapes(NamedTuple):
    """A batch, as one method sees it."""

    terms: Callable[[float, float], Terms]  # above a least S/N and a least size
    failed: int
    seconds: float


def _above(columns: Any, snr: float, size: float) -> Terms:
    return calibrated_terms(columns, lambda c: (c["snr"] > snr) & (c["size"] > size))


def with_calibrate(case: Case, drawn: Drawn, batch: StudyBatch) -> MethodShapes:
    """``calibrate`` with its defaults."""
    start = time.process_time()
    result = calibrate(batch.image, batch.weight, **batch.keywords)
    seconds = time.process_time() - start
    columns = {name: np.asarray(values) for name, values in result.to_table().items()}
    return MethodShapes(partial(_above, columns), int(np.sum(~result.ok)), seconds)


def with_classical(case: Case, drawn: Drawn, batch: StudyBatch) -> MethodShapes:
    """``fit`` with its defaults, and the classical estimator."""
    keywords = {name: value for name, value in batch.keywords.items() if name != "ids"}
    start = time.process_time()
    result = fit(batch.image, batch.weight, **keywords)
    seconds = time.process_time() - start
    columns = {name: np.asarray(values) for name, values in result.to_table().items()}
    sizes = (result.observed_sigma / result.psf_sigma) ** 2 - 1

    def terms(snr: float, size: float) -> Terms:
        return classical_terms(columns, np.asarray((result.snr > snr) & (sizes > size)))

    return MethodShapes(terms, int(np.sum(~result.ok)), seconds)


def with_anacal(case: Case, drawn: Drawn, batch: StudyBatch) -> MethodShapes:
    """FPFS with its noise correction, at the true positions, on a mosaic of the stamps."""
    fpfs, galsim = import_extra("anacal", "bench").fpfs, import_extra("galsim", "bench")
    count, side, margin = len(batch.image), case.side, 4
    # Its PSF is centred on a pixel.
    psf = case.exposures[0].profile().drawImage(nx=side, ny=side, scale=PIXEL, offset=(0.5, 0.5))
    places = np.zeros(count, [("y", float), ("x", float)])
    x, y = np.tile(drawn.positions, (4, 1)).T / PIXEL + (side - 1) / 2 + margin
    places["x"], places["y"] = x, y + side * np.arange(count)
    ids = batch.keywords["ids"]
    noise = np.random.default_rng(ids[0]).standard_normal((count // 4, side, side), np.float32)
    noise = np.tile(noise, (4, 1, 1)) * np.sign(ids).astype(np.float32)[:, None, None]
    mosaic, noise = (np.pad(stamps.reshape(-1, side), margin) for stamps in (batch.image, noise))

    start = time.process_time()
    rows = fpfs.process_image(
        fpfs_config=fpfs.FpfsConfig(npix=side, sigma_shapelets1=_ANACAL_SIGMA),
        pixel_scale=PIXEL,
        noise_variance=1.0,
        mag_zero=30.0,
        gal_array=mosaic,
        psf_array=psf.array.astype(float),
        noise_array=noise,
        detection=places,
    )
    seconds = time.process_time() - start
    columns = _from_anacal(rows, galsim.hsm.FindAdaptiveMom(psf).moments_sigma * PIXEL)
    return MethodShapes(partial(_above, columns), int(np.sum(~columns[PREFIX + "ok"])), seconds)


def _from_anacal(rows: np.ndarray, psf_sigma: float) -> dict[str, np.ndarray]:
    """Its shapes in our columns, with S/N and size on our scales, so that the cuts are alike."""
    m00, m20, error = (rows[f"fpfs1_{name}"] for name in ("m00", "m20", "m00_err"))
    # Its error is that of the doubled noise.
    per_snr, per_size = np.sqrt(2) / error, (_ANACAL_SIGMA / psf_sigma) ** 2
    scale, outer = m00 + _ANACAL_C0 * error, np.maximum(m00 - m20, 0.1 * error)
    own = {
        "weight": np.ones(len(rows)),
        "snr": m00 * per_snr,
        "size": per_size * (m00 + m20) / outer,
    }
    for j in (1, 2):
        d00, d20 = rows[f"fpfs1_dm00_dg{j}"], rows[f"fpfs1_dm20_dg{j}"]
        own[f"snr_dg{j}"] = d00 * per_snr
        own[f"size_dg{j}"] = 2 * per_size * (m00 * d20 - m20 * d00) / outer**2
        for i, name in enumerate(("m22c", "m22s"), 1):
            own[f"e{i}"] = rows[f"fpfs1_{name}"] / scale
            own[f"r{i}{j}"] = (rows[f"fpfs1_d{name}_dg{j}"] - own[f"e{i}"] * d00) / scale
    own["ok"] = np.isfinite(own["e1"])
    return {PREFIX + name: values for name, values in own.items()}


def with_regauss(case: Case, drawn: Drawn, batch: StudyBatch) -> MethodShapes:
    """HSM's re-Gaussianisation, with the usual weights and responsivity and no calibration."""
    galsim = import_extra("galsim", "bench")
    psf, stamps = galsim.Image(drawn.psfs[0]), [galsim.Image(stamp[0]) for stamp in batch.image]
    start = time.process_time()
    shapes = [galsim.hsm.EstimateShear(stamp, psf, sky_var=1.0, strict=False) for stamp in stamps]
    seconds = time.process_time() - start

    e = np.array([(shape.corrected_e1, shape.corrected_e2) for shape in shapes])
    names = ("corrected_shape_err", "resolution_factor", "moments_amp", "moments_sigma")
    error, resolution, flux, sigma = (np.array([getattr(s, n) for s in shapes]) for n in names)
    square, variance = np.sum(e**2, 1), (2 * error) ** 2
    ok = np.array([not shape.error_message for shape in shapes]) & (square < 4**2)

    def terms(snr: float, size: float) -> Terms:
        kept = ok & (flux / (np.sqrt(4 * np.pi) * sigma) > snr)
        kept &= resolution > size * (1 - resolution)
        weight = kept / (SHAPE_NOISE**2 + variance)
        responsivity = 1 - np.average(square / 2 - variance, weights=weight)
        return Terms(
            weight[:, None] * e, 2 * responsivity * weight[:, None, None] * np.eye(2), kept
        )

    return MethodShapes(terms, int(np.sum(~ok)), seconds)


METHODS = {
    "calibrate": with_calibrate,
    "classical": with_classical,
    "AnaCal": with_anacal,
    "REGAUSS": with_regauss,
}
