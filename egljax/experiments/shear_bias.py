"""What ``egljax shear`` adds to the bias by finding the sky, the noise or the PSF for itself."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

from egljax.calibration.means import calibrated_terms
from egljax.experiments.large_shear import DEEP_SHEAR, biases, deep_scene
from egljax.experiments.means import jackknifed
from egljax.lensing.parts import Part
from egljax.survey import measure_shear

_SKY = 113.7
#: The noise is smoothed by a Gaussian of this σ, in pixels: neighbours then correlate by 0.29.
_RESAMPLING = 0.52
_FOUND = {
    "the sky": ["sky"],
    "the noise": ["noise_rms", "noise_image"],
    "the PSF": ["psf"],
    "all three": ["sky", "noise_rms", "noise_image", "psf"],
}


def cost_of_finding(pairs: int, side: int = 2048) -> Iterator[dict[str, object]]:
    """Each scene is drawn at ±g, and measured with all three given and with some found.

    The runs share their galaxies and their noise, so their differences need few scenes. Those show
    only what differs, so the first row holds the run with all three given against the truth.
    """
    sums = np.array([[_sums(seed, side, sign) for sign in (1, -1)] for seed in range(pairs)])
    for place, found in enumerate(["nothing", *_FOUND]):

        def change(total: np.ndarray, place: int = place) -> np.ndarray:
            return biases(total[:, place]) - bool(place) * biases(total[:, 0])

        cells = (
            f"{value:+.5f} ± {error:.5f}"
            for value, error in zip(*jackknifed(change, sums), strict=True)
        )
        against = "nothing found" if place else "the truth"
        yield {"found": f"{found:<9}", "against": f"{against:<13}"} | dict(
            zip(("m", "c1", "c2"), cells, strict=True)
        )


def _sums(seed: int, side: int, sign: int) -> list[np.ndarray]:
    """The summed shapes and responses of one image, for each choice of what is found."""
    scene = deep_scene(1000 + seed, side, sign * DEEP_SHEAR)
    noise = ndimage.gaussian_filter(scene.image - scene.clean, _RESAMPLING, mode="wrap")
    with tempfile.TemporaryDirectory() as folder:
        image, psf, blank = (Path(folder, f"{name}.fits") for name in ("image", "psf", "noise"))
        hdu = scene.hdu(center=(0.37 * seed, 2.0))
        hdu.data = scene.clean + noise + np.float32(_SKY)
        hdu.writeto(image)
        fits.writeto(psf, scene.psf)
        fits.writeto(blank, noise[::-1, ::-1])
        known = {"psf": psf, "sky": _SKY, "noise_rms": float(noise.std()), "noise_image": blank}
        runs = [known, *({k: v for k, v in known.items() if k not in f} for f in _FOUND.values())]
        catalogs = (Part.of(measure_shear(image, **given).catalog) for given in runs)  # type: ignore[arg-type]
        return [calibrated_terms(part.columns, None).total() for part in catalogs]
