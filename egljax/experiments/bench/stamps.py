"""The benchmark's stamps, drawn by GalSim: exponentials, each with its own Moffat PSF."""

from typing import NamedTuple

import numpy as np

from egljax.errors import import_extra

PIXEL = 0.2
PSF_SIDE = 48
_MIXED_SIDES, _MIXED_SHARES = (32, 48, 64, 96), (0.35, 0.4, 0.18, 0.07)


class BenchStamps(NamedTuple):
    """Stamps with noise of unit variance: one array, or a list if their sizes differ."""

    image: np.ndarray | list[np.ndarray]
    psf: np.ndarray

    def repeated(self, times: int) -> "BenchStamps":
        """These stamps, several times over."""
        image = self.image
        image = image * times if isinstance(image, list) else np.tile(image, (times, 1, 1))
        return BenchStamps(image, np.tile(self.psf, (times, 1, 1)))


def plain(count: int, side: int = 48) -> BenchStamps:
    """Stamps of S/N 40, with half-light radii of 0.4″ to 0.6″, seeing of 0.7″ to 0.9″."""
    rng = np.random.default_rng(1)
    pairs = [_draw(rng, side, rng.uniform(0.4, 0.6), 40.0, "") for _ in range(count)]
    return BenchStamps(*map(np.array, zip(*pairs, strict=True)))


def mixed(count: int) -> BenchStamps:
    """Stamps of S/N 10 to 100 and 32 to 96 pixels. A tenth are stars, blends, blank or masked."""
    rng, images, psfs = np.random.default_rng(2), [], []
    for number in range(count):
        side = rng.choice(_MIXED_SIDES, p=_MIXED_SHARES)
        defect = "" if number % 10 else ("star", "blend", "blank", "column")[number // 10 % 4]
        radius, snr = side * rng.uniform(0.008, 0.012), 10 ** rng.uniform(1, 2)
        image, psf = _draw(rng, side, radius, snr, defect)
        images.append(image)
        psfs.append(psf)
    return BenchStamps(images, np.array(psfs))


def _draw(
    rng: np.random.Generator, side: int, radius: float, snr: float, defect: str
) -> tuple[np.ndarray, np.ndarray]:
    galsim = import_extra("galsim", "bench")
    (g1, g2), (p1, p2) = np.clip(rng.normal(0, 0.2, 2), -0.5, 0.5), rng.normal(0, 0.02, 2)
    psf = galsim.Moffat(3, fwhm=rng.uniform(0.7, 0.9)).shear(g1=p1, g2=p2)
    galaxy = galsim.Exponential(half_light_radius=radius).shear(g1=g1, g2=g2)
    if defect == "blend":
        galaxy += 0.5 * galaxy.shift(*rng.normal(0, 1, 2))
    seen = psf if defect == "star" else galsim.Convolve(galaxy, psf)
    clean = seen.drawImage(nx=side, ny=side, scale=PIXEL, offset=rng.uniform(-0.5, 0.5, 2)).array
    image = (defect != "blank") * snr * clean / np.linalg.norm(clean)
    image = image + rng.normal(size=clean.shape)
    if defect == "column":
        image[:, side // 2 + rng.integers(-4, 4)] = np.nan
    return image.astype(np.float32), psf.drawImage(nx=PSF_SIDE, ny=PSF_SIDE, scale=PIXEL).array
