"""Studies on ``sim.scene``: the bias from what egljax finds for itself, and its stated errors."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

import egljax
from egljax import lensing, sim
from egljax.errors import InputWarning
from egljax.experiments.harness import DEEP_SHEAR, Row, Run, bias_row, catalog_sums
from egljax.experiments.means import jackknife
from egljax.lensing.cuts import USUAL_CUTS
from egljax.survey import measure_shear

_SKY = 113.7
#: The mean light of the undetected galaxies, which a measured sky includes. A level is the same
#: under any shear, so it is given as sky too: the runs then share their faintest rows.
_UNRESOLVED = 0.05
#: The noise is smoothed by a Gaussian of this σ, in pixels: neighbours then correlate by 0.29.
_RESAMPLING = 0.52
#: The keywords that each run leaves out.
_FOUND: dict[str, list[str]] = {
    "nothing": [],
    "the sky": ["sky"],
    "the noise": ["noise_rms", "noise_image"],
    "the PSF": ["psf"],
    "all three": ["sky", "noise_rms", "noise_image", "psf"],
}

#: The noise is smoothed by this kernel along each axis: neighbours then correlate by 0.06.
_SLIGHT = np.array([0.03, 1, 0.03]) / np.sqrt(1 + 2 * 0.03**2)
#: The noise that the pixels have, what is stated of it, and the run whose noise is exact.
_STATEMENTS = (
    ("white", "exact", None),
    ("white", "the true σ", 0),
    ("white", "a σ 10% low", 0),
    ("correlated", "exact", None),
    ("correlated", "white weights", 3),
)

#: The side of the scenes on which the errors are tested.
_SIDE = 1024
_MIDDLE = (_SIDE - 1) / 2
_RINGS = {"min_sep": 40.0, "max_sep": 480.0, "nbins": 4}
#: The centres of a group of lenses, whose rings share most of their galaxies.
_GROUP = tuple(_MIDDLE + np.array([[0, 13, -29, 41, -8], [0, 22, 17, -35, -51]]))
#: The lens has g = 0.3 at this radius in pixels, and g falls as 1/r beyond it.
_CORE = 120
_ERROR_FIGURES = ["mean shear", "mean shear, usual cuts", "mean shear at g = 0.3"] + [
    f"rings{about}, {part}"
    for about in ("", " about five close centres", " about a lens")
    for part in ("tangential", "cross")
]


def deep_pair(seed: int, side: int, faintest: float = 28.0) -> Iterator[sim.Scene]:
    """A scene at ±``DEEP_SHEAR``. Galaxies are sheared in place, and so keep their neighbours."""
    for g in (DEEP_SHEAR, -DEEP_SHEAR):
        shear = partial(np.full_like, fill_value=(g.real, g.imag))
        yield sim.scene(seed, side, shear=shear, faintest=faintest)


def with_true_noise(scene: sim.Scene, seed: int) -> egljax.Calibration:
    """``calibrate_image`` on a scene, as it is, with its own PSF and weights taken as exact."""
    return egljax.calibrate_image(
        scene.image, scene.weight, psf=scene.psf, seed=seed, exact_noise=True, clean=False
    )


def cost_of_finding(run: Run) -> list[Row]:
    """``egljax shear`` with the sky, the noise and the PSF given, and with some of them found.

    The runs share their galaxies and their noise, so their differences need few scenes. Those show
    only what differs, so the first row holds the run with all three given against the truth.
    """
    count, side = run.scenes_and_side(96, 2048, 896)

    def measure(seed: int) -> list[list[np.ndarray]]:
        return [[_found_sums(seed, scene) for scene in deep_pair(1000 + seed, side)]]

    (sums,) = run.scenes("shear-bias", count, measure, side, _UNRESOLVED)
    given = sums[:, :, 0]
    return [
        {"found": found, "against": "nothing found" if place else "the truth"}
        | bias_row(sums[:, :, place], given if place else None)
        for place, found in enumerate(_FOUND)
    ]


def _found_sums(seed: int, scene: sim.Scene) -> np.ndarray:
    """The ``catalog_sums`` of one image, for each choice of what is found."""
    noise = ndimage.gaussian_filter(scene.image - scene.clean, _RESAMPLING, mode="wrap")
    with tempfile.TemporaryDirectory() as folder:
        image, psf, blank = (Path(folder, f"{name}.fits") for name in ("image", "psf", "noise"))
        hdu = scene.hdu(center=(0.37 * seed, 2.0))
        hdu.data = scene.clean + noise + np.float32(_SKY)
        hdu.writeto(image)
        fits.writeto(psf, scene.psf)
        fits.writeto(blank, noise[::-1, ::-1])
        known = {
            "psf": psf,
            "sky": _SKY + _UNRESOLVED,
            "noise_rms": float(noise.std()),
            "noise_image": blank,
        }

        def catalog(found: list[str]) -> Table:
            given: dict[str, Any] = {key: known[key] for key in known if key not in found}
            return measure_shear(image, **given).catalog

        return np.vstack([catalog_sums(partial(catalog, found)) for found in _FOUND.values()])


def cost_of_wrong_noise(run: Run) -> list[Row]:
    """``calibrate_image`` told a wrong noise, against the same pixels with the exact one.

    The galaxies go down to i = 30, so that the undetected ones add to the measured noise.
    """
    count, side = run.scenes_and_side(48, 2048, 640)

    def measure(seed: int) -> list[list[np.ndarray]]:
        return [[_stated_sums(seed, scene) for scene in deep_pair(2000 + seed, side, faintest=30)]]

    (sums,) = run.scenes("wrong-noise", count, measure, side)
    return [
        {"noise": noise, "stated": stated, "against": "the truth" if exact is None else "exact"}
        | bias_row(sums[:, :, place], None if exact is None else sums[:, :, exact])
        for place, (noise, stated, exact) in enumerate(_STATEMENTS)
    ]


def _stated_sums(seed: int, scene: sim.Scene) -> np.ndarray:
    """The ``catalog_sums`` of one scene, in the order of ``_STATEMENTS``."""
    kernel, weight = np.outer(_SLIGHT, _SLIGHT), float(scene.weight[0, 0])
    correlated = scene.clean + ndimage.convolve(scene.image - scene.clean, kernel, mode="wrap")
    power = abs(np.fft.fft2(kernel, (32, 32))) ** 2 / weight
    calibrate = partial(egljax.calibrate_image, psf=scene.psf, seed=seed, clean=False)
    calls = (
        partial(calibrate, scene.image, weight, exact_noise=True),
        partial(calibrate, scene.image, weight),
        partial(calibrate, scene.image, weight / 0.9**2),
        partial(calibrate, correlated, weight, noise_power=power, exact_noise=True),
        partial(calibrate, correlated, weight),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # that the stated noise is wrong
        return np.vstack([catalog_sums(call) for call in calls])


def scatter_over_error(run: Run) -> list[Row]:
    """The scatter of each figure between scenes, over the root of its mean stated variance."""
    count, rows = run.count(2000, 4), []
    stacks = run.scenes("shear-errors", count, _values_and_errors)
    for name, stack in zip(_ERROR_FIGURES, stacks, strict=True):
        values, errors = stack.swapaxes(0, 1)
        scatter = (values - values.mean(0)) ** 2 * count / (count - 1)
        (ratio,) = jackknife(lambda a, b: np.sqrt(np.mean(a / b)), scatter, errors**2)
        failed = int(np.sum(~np.isfinite(values + errors).all(1)))
        rows.append({"figure": name, "scatter / error": ratio, "scenes": count, "failed": failed})
    return rows


def _values_and_errors(seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """One scene's measurements, in the order of ``_ERROR_FIGURES``."""
    scenes = (sim.scene(seed, _SIDE, shear=g) for g in ((0.013, -0.007), (0.24, 0.18), _lens))
    weak, strong, lensed = (with_true_noise(scene, seed) for scene in scenes)
    found = [weak.mean_shear(), egljax.mean_shear(weak, USUAL_CUTS), strong.mean_shear()]
    middle = (_MIDDLE, _MIDDLE)
    for rows, centers in ((weak, middle), (weak, _GROUP), (lensed, middle)):
        rings = lensing.tangential_shear(rows, centers, **_RINGS)  # type: ignore[arg-type]
        found += [(rings["tangential"], rings["error"]), (rings["cross"], rings["cross_error"])]
    return found


def _lens(xy: np.ndarray) -> np.ndarray:
    place = (xy - _MIDDLE) @ [1, 1j]
    g = -0.3 * np.minimum(_CORE / abs(place), 1) * place / place.conj()
    return np.stack([g.real, g.imag], -1)
