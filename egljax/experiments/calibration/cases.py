"""The observing conditions under which the calibration is tested."""

from typing import Any, NamedTuple

import numpy as np

from egljax.errors import import_extra

PIXEL = 0.2
_SQUARE = ((PIXEL, 0.0), (0.0, PIXEL))


class CaseExposure(NamedTuple):
    """One view of each galaxy."""

    psf: str = "moffat"
    fwhm: float = 0.7
    psf_e: tuple[float, float] = (0.08, 0.06)
    jacobian: tuple[tuple[float, float], ...] = _SQUARE
    dither: tuple[float, float] = (0.0, 0.0)  # in pixels
    noise: float = 1.0

    def profile(self) -> Any:
        """The PSF, without the pixel."""
        galsim = import_extra("galsim", "bench")
        if self.psf == "moffat":
            round_psf = galsim.Moffat(3.0, fwhm=self.fwhm)
        elif self.psf == "airy":
            round_psf = galsim.Airy(self.fwhm / 1.029)
        else:
            waves = {"coma1": 0.06, "coma2": -0.05, "astig1": 0.07, "astig2": 0.04, "defocus": 0.04}
            round_psf = galsim.OpticalPSF(self.fwhm / 1.029, obscuration=0.25, **waves)
        return round_psf.shear(e1=self.psf_e[0], e2=self.psf_e[1])


class Case(NamedTuple):
    """One row of the table."""

    title: str
    stamps: int  # in a full run
    exposures: tuple[CaseExposure, ...] = (CaseExposure(),)
    component: int = 0  # of the shear
    side: int = 48
    radius: float = 0.45  # the discs' median half-light radius, in arcseconds
    noise_kernel: tuple[tuple[float, ...], ...] | None = None
    masked: float = 0.0
    bad_columns: range = range(0)  # each stamp has one of these
    galaxies: int = 600
    guessed: bool = True  # the stamp's middle is given as a guess, so nothing is searched for
    snr: float | None = None  # for all, in place of a range
    shear: float = 0.02
    variance_factor: float = 1.0  # by which the weights misstate the noise
    peers: tuple[tuple[str, int], ...] = ()  # each with its number of stamps


def _turned(degrees: float, stretch: Any = ((1, 0), (0, 1))) -> tuple[tuple[float, float], ...]:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return tuple(map(tuple, (PIXEL * np.array([[cos, -sin], [sin, cos]]) @ stretch).tolist()))


_DITHERED = (
    CaseExposure(fwhm=0.65),
    CaseExposure(fwhm=0.8, psf_e=(0.0, 0.1), dither=(1.33, -0.67), noise=0.8),
    CaseExposure(fwhm=0.7, psf_e=(0.1, 0.0), jacobian=_turned(20), dither=(-0.67, 1.33), noise=1.3),
)
_SKEWED = (CaseExposure(jacobian=_turned(35, ((-1.08, 0.06), (0.06, 0.93)))),)
_SMEAR = ((0.12, 0.2, 0.03), (0.45, 1.0, 0.45), (0.03, 0.2, 0.12))

_PEERS = (("AnaCal", 120_000), ("REGAUSS", 24_000), ("classical", 24_000))

CASES = {
    "moffat": Case("Moffat PSF", 4_400_000),
    "airy": Case("Airy PSF", 480_000, (CaseExposure("airy"),), galaxies=200),
    "aberrated": Case(
        "Coma and astigmatism", 760_000, (CaseExposure("aberrated", 0.6),), galaxies=200
    ),
    "dithered": Case("Three dithered exposures", 480_000, _DITHERED, galaxies=200),
    "jacobian": Case("Rotated, sheared Jacobian", 480_000, _SKEWED, galaxies=200),
    "correlated": Case("Correlated noise", 480_000, noise_kernel=_SMEAR),
    "masked": Case("1% of pixels masked", 480_000, masked=0.01),
    "g2": Case("Shear in g2", 480_000, component=1, galaxies=200),
    "column": Case("A bad column within 12 pixels", 240_000, bad_columns=range(12, 36)),
    "fixed-column": Case("A bad column always 2.5 pixels away", 120_000, bad_columns=range(26, 27)),
    "large": Case(
        "Large galaxies, 32×32 stamps", 400_000, side=32, radius=0.8, guessed=False, galaxies=200
    ),
    "faint": Case("S/N 12", 48_000, snr=12.0, guessed=False),
    "strong": Case("Shear of 0.3", 480_000, shear=0.3, galaxies=6000),
    "misweighted": Case("Noise variance given 20% too high", 120_000, variance_factor=1.2),
    "peers": Case("Moffat PSF, beside other methods", 120_000, peers=_PEERS, guessed=False),
}
