"""Telescopes whose PSFs have rings, wings and spikes, and GalSim's stars and galaxies through them.

Across an image, a PSF passes linearly between those of three states of the optics.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from egljax.errors import import_extra

#: Stars lie on a grid this much finer than the pixels, and reach so many pixels.
_PHASES, _REACH = 5, 60
#: Defocus, two astigmatisms, two comas and two trefoils, in waves, for each state of the optics.
_ABERRATIONS = np.array(
    [
        [0.031, 0.027, -0.018, 0.022, -0.013, 0.011, 0.017],
        [0.052, 0.043, 0.009, 0.008, -0.021, 0.019, 0.012],
        [0.014, 0.008, -0.037, 0.029, 0.006, 0.004, 0.023],
    ]
)
#: The galaxies lie in a square of so many cells, each of this side.
_CELLS, _CELL = 4, 64


@dataclass(frozen=True)
class Telescope:
    """Lengths are in pixels."""

    lam_over_diam: float
    struts: int
    #: The atmosphere's FWHM. With none, charge diffusion is the only blur.
    seeing: float
    #: The factor on the aberrations.
    aberration: float
    #: The half-light radii of the galaxies that test a model.
    radii: tuple[float, ...]
    #: Samples to a pixel that a model of the PSF needs.
    oversampling: int = 1

    @cached_property
    def _states(self) -> list[Any]:
        galsim = import_extra("galsim", "bench")
        blur = galsim.Kolmogorov(fwhm=self.seeing) if self.seeing else galsim.Gaussian(sigma=0.31)
        pupil = {"obscuration": 0.31, "nstruts": self.struts, "strut_thick": 0.037}
        pupil |= {"strut_angle": 17 * galsim.degrees, "pad_factor": 3.0}
        optics = (
            galsim.OpticalPSF(self.lam_over_diam, aberrations=[0, 0, 0, 0, *zernikes], **pupil)
            for zernikes in self.aberration * _ABERRATIONS
        )
        return [galsim.Convolve(one, blur, galsim.Pixel(1)) for one in optics]

    @cached_property
    def _finely(self) -> np.ndarray:
        return _drawn(self._states, (2 * _REACH + 1) * _PHASES, _PHASES)

    def psf(self, point: np.ndarray, oversampling: float) -> np.ndarray:
        """The true PSF at a point from 0 to 1."""
        return np.tensordot(_shares(point), _drawn(self._states, 127, oversampling), 1)

    def stars(self, seed: int, side: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """An image of stars with S/N from 40 to 2,000 on noise of unit σ, and their (x, y)."""
        random = np.random.default_rng(seed)
        image = random.normal(size=(side + 2 * _REACH,) * 2)
        across = int(np.ceil(np.sqrt(count)))
        cells = np.column_stack(np.divmod(random.permutation(across**2)[:count], across))
        pixels = ((cells + random.uniform(0.3, 0.7, (count, 2))) * side / across).astype(int)
        phases = random.integers(_PHASES, size=(count, 2))
        for (x, y), (dx, dy) in zip(pixels, phases, strict=True):
            states = self._finely[:, dy::_PHASES, dx::_PHASES]
            star = np.tensordot(_shares(np.array([x, y]) / side), states, 1)
            star *= 40 * 50 ** random.random() / np.linalg.norm(star)
            image[y : y + len(star), x : x + len(star)] += star
        return image[_REACH:-_REACH, _REACH:-_REACH], pixels + (_PHASES // 2 - phases) / _PHASES

    def galaxies(self, point: np.ndarray, sign: int) -> np.ndarray:
        """A noise-free ring test under the shear ±``SHEAR``, through the PSF at a point."""
        return np.tensordot(_shares(point), self._rings[int(sign < 0)], 1)

    @cached_property
    def _rings(self) -> list[np.ndarray]:
        galsim, rings = import_extra("galsim", "bench"), []
        offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (_CELLS, _CELLS, 2))
        for g in (SHEAR, -SHEAR):
            discs = [
                galsim.Exponential(half_light_radius=radius, flux=97 * radius * self.radii[0])
                .shear(g=0.27, beta=(11 + 180 * turn / _CELLS) * galsim.degrees)
                .shear(g1=g.real, g2=g.imag)
                .shift(*(np.array([turn, row]) - (_CELLS - 1) / 2) * _CELL + offsets[row, turn])
                for row, radius in enumerate(self.radii)
                for turn in range(_CELLS)
            ]
            seen = [galsim.Convolve(galsim.Sum(discs), state) for state in self._states]
            rings.append(_drawn(seen, _CELLS * _CELL + 32, 1))
        return rings


SHEAR = 0.03 * np.exp(0.6j)
TELESCOPES = {
    # 4 m in the i band, in seeing of 0.7″, on pixels of 0.2″.
    "ground": Telescope(0.2, 4, 3.5, 9.0, (1.7, 2.3, 3.1, 4.3)),
    # 1.2 m at 800 nm, on pixels of 0.06″ and of 0.1″.
    "space": Telescope(2.29, 3, 0.0, 1.0, (1.6, 2.3, 3.1, 4.3)),
    "undersampled": Telescope(1.37, 3, 0.0, 1.0, (1.2, 1.7, 2.4, 3.3), 2),
}


def _shares(point: np.ndarray) -> np.ndarray:
    return np.array([1 - point.sum() / 2, *point / 2])


def _drawn(profiles: list[Any], side: int, oversampling: float) -> np.ndarray:
    grid = {"nx": side, "ny": side, "scale": 1 / oversampling, "method": "no_pixel"}
    return np.array([profile.drawImage(**grid).array for profile in profiles], float)
