"""The bias of both estimators under a PSF of 1.6 pixels FWHM, as Euclid's is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from egljax import calibrate, fit
from egljax.data.observations import Observations
from egljax.errors import import_extra

_SIDE, _SHEAR = 48, 0.02
#: Bright enough that noise plays no part, and faint enough to be typical.
_BRIGHT, _FAINT, _DRAWS = 1e5, 20.0, 100
_DITHERS = ((0, 0), (1, 0), (0, 1), (1, 1))


class _Drawn(NamedTuple):
    """Axes: galaxies, then ±g, then the quarter turn. Pixels are sampled at half their size."""

    images: np.ndarray
    e: np.ndarray
    fine_psf: np.ndarray
    coarse_psf: np.ndarray


def sampling_bias(galaxies: int = 300) -> Iterator[dict[str, object]]:
    """Rows of m and c, for each way to sample the same galaxies and for each estimator."""
    drawn = _draw(galaxies)
    planes = drawn.images.reshape(-1, 2 * _SIDE, 2 * _SIDE)
    dithered = np.stack([planes[:, y::2, x::2] for x, y in _DITHERS], 1)
    middle = planes[:, _SIDE // 2 : -_SIDE // 2, _SIDE // 2 : -_SIDE // 2]
    fine = Observations(dithered[:, 0], psf=drawn.fine_psf, psf_oversampling=2)
    cases = {
        "PSF in image pixels": fine.replace(psf=drawn.coarse_psf, psf_oversampling=1),
        "fine PSF": fine,
        "fine PSF, 4 dithers": Observations(
            dithered, psf=drawn.fine_psf, psf_oversampling=2, offset=-np.array([_DITHERS]) / 2
        ),
        "sampled twice as finely": Observations(middle, psf=drawn.fine_psf),
    }
    for name, data in cases.items():
        images = np.asarray(data.image)
        images = images / np.sqrt(np.sum(images**2) / len(images))
        bright = data.replace(image=np.float32(images * _BRIGHT), weight=1.0)
        yield {"data": f"{name:>23}", "estimator": f"{'fit':>17}"} | _fitted(bright, drawn.e)
        runs = {"calibrate": (_BRIGHT, 1)}
        if data is fine:
            runs[f"calibrate, S/N {_FAINT:g}"] = (_FAINT, _DRAWS)
        for label, (snr, draws) in runs.items():
            row = _calibrated(bright, images * snr, draws)
            yield {"data": f"{name:>23}", "estimator": label} | row


def _draw(count: int) -> _Drawn:
    galsim, rng = import_extra("galsim", "bench"), np.random.default_rng(0)
    optics = galsim.Airy(lam_over_diam=1.35, obscuration=0.3).shear(e1=0.05)
    psf = galsim.Convolve(optics, galsim.Pixel(1))

    def sampled(profile: object, side: int, scale: float) -> np.ndarray:
        seen = galsim.Convolve(profile, psf)
        return seen.drawImage(nx=side, ny=side, scale=scale, method="no_pixel").array

    images = np.zeros((count, 2, 2, 2 * _SIDE, 2 * _SIDE), np.float32)
    e = np.zeros((count, 2, 2, 2))
    for number in range(count):
        disc = galsim.Exponential(half_light_radius=np.exp(rng.uniform(0, np.log(3))))
        own, angle = min(rng.rayleigh(0.2), 0.6), rng.uniform(0, 180)
        shifts = rng.uniform(-0.5, 0.5, (2, 2))
        for sign, turn in np.ndindex(2, 2):
            shape = galsim.Shear(g=own, beta=(angle + 90 * turn) * galsim.degrees)
            shape = galsim.Shear(g1=_SHEAR * (1 - 2 * sign)) + shape
            galaxy = disc.shear(shape).shift(*shifts[turn])
            images[number, sign, turn] = sampled(galaxy, 2 * _SIDE, 0.5)
            e[number, sign, turn] = shape.e1, shape.e2
    star = galsim.DeltaFunction()
    return _Drawn(images, e, sampled(star, _SIDE, 0.5), sampled(star, _SIDE, 1))


def _fitted(data: Observations, true: np.ndarray) -> dict[str, object]:
    """Against the true shapes. A galaxy with a failed fit is left out whole."""
    result = fit(data)
    whole = result.ok.reshape(-1, 4).all(1)
    e1, true = result.e[:, 0].reshape(-1, 2, 2).mean(2)[whole], true[whole, ..., 0].mean(2)
    response = (true[:, 0] - true[:, 1]) / (2 * _SHEAR)
    return _biases(np.asarray(e1), response, int(np.sum(~result.ok)), len(result))


def _calibrated(data: Observations, models: np.ndarray, draws: int) -> dict[str, object]:
    """Each draw of the noise serves +g and −g, and is negated on the turned galaxy."""
    count, rng = len(models) // 4, np.random.default_rng(1)
    signs = np.array([1, -1, 1, -1])
    signal, response, failed = np.zeros((count, 2)), np.zeros(count), 0
    for draw in range(draws):
        noise = rng.standard_normal((count, 1, *models.shape[1:]), np.float32)
        images = models + (noise * signs[:, None, None, None]).reshape(models.shape)
        ids = np.outer(1 + draw * count + np.arange(count), signs).ravel()
        result = calibrate(data.replace(image=np.float32(images)), ids=ids)
        weight = result.weight.reshape(count, 2, 2)
        signal += np.nansum(weight * result.e[:, 0].reshape(count, 2, 2), 2) / 2
        response += np.nansum(weight * result.response[:, 0, 0].reshape(count, 2, 2), (1, 2)) / 4
        failed += int(np.sum(~result.ok))
    return _biases(signal, response, failed, draws * len(models))


def _biases(signal: np.ndarray, response: np.ndarray, failed: int, total: int) -> dict[str, object]:
    """From each galaxy's signal at ±g and its response. Errors are from their scatter."""
    row: dict[str, object] = {}
    slope = (signal[:, 0] - signal[:, 1]) / (2 * _SHEAR) - response
    for name, values, unit in (("m × 10³", slope, 1e3), ("c₁ × 10⁴", signal.mean(1), 1e4)):
        mean = values.sum() / response.sum()
        error = np.linalg.norm(values - mean * response) / response.sum()
        row[name] = f"{unit * mean:+8.2f} ± {unit * error:.2f}"
    return row | {"stamps": total, "failed": failed}
