"""The bias of both estimators under a PSF of 1.6 pixels FWHM, as Euclid's is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from egljax import calibrate, fit
from egljax.data.observations import Observations
from egljax.errors import import_extra
from egljax.experiments.harness import Row, Run
from egljax.experiments.means import jackknife

_SIDE, _SHEAR = 48, 0.02
#: An S/N at which noise plays no part; a typical one, and its number of draws of the noise.
_BRIGHT, _FAINT, _DRAWS = 1e5, 20.0, 100
_DITHERS = ((0, 0), (1, 0), (0, 1), (1, 1))


class _Drawn(NamedTuple):
    """Images and true distortions by (galaxy, sign of g, quarter turn), sampled each half pixel."""

    images: np.ndarray
    e: np.ndarray
    fine_psf: np.ndarray
    coarse_psf: np.ndarray


def sampling_bias(run: Run) -> Iterator[Row]:
    """Rows of m and c, for each way to sample the same galaxies and for each estimator."""
    drawn = _draw(run.count(300, 10))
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
        yield {"data": name.ljust(23), "estimator": "fit".ljust(17)} | _fitted(bright, drawn.e)
        runs = {"calibrate": (_BRIGHT, 1)}
        if data is fine:
            runs[f"calibrate, S/N {_FAINT:g}"] = (_FAINT, run.at_most(_DRAWS))
        for label, (snr, draws) in runs.items():
            row = _calibrated(bright, images * snr, draws)
            yield {"data": name.ljust(23), "estimator": label} | row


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


def _fitted(data: Observations, true: np.ndarray) -> Row:
    """The biases of ``fit`` against the true shapes. A failure loses its whole galaxy."""
    result = fit(data)
    whole = result.ok.reshape(-1, 4).all(1)
    e1, true = result.e[:, 0].reshape(-1, 2, 2).mean(2)[whole], true[whole, ..., 0].mean(2)
    response = (true[:, 0] - true[:, 1]) / (2 * _SHEAR)
    return _biases(np.asarray(e1), response, int(np.sum(~result.ok)), len(result))


def _calibrated(data: Observations, models: np.ndarray, draws: int) -> Row:
    """The biases of ``calibrate``. One noise serves ±g, and is negated on the turned galaxy."""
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


def _biases(signal: np.ndarray, response: np.ndarray, failed: int, total: int) -> Row:
    """m and c₁ from each galaxy's signal at ±g and its response, with errors from their scatter."""

    def figures(signal: np.ndarray, response: float) -> tuple[float, float]:
        plus, minus = signal / response
        return (plus - minus) / (2 * _SHEAR) - 1, (plus + minus) / 2

    m, c = jackknife(figures, signal, response)
    return {"m × 10³": m.scaled(1e3), "c₁ × 10⁴": c.scaled(1e4), "stamps": total, "failed": failed}
