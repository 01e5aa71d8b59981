"""The conditions under which ``calibrate`` is tested, and their bulge-plus-disc galaxies.

GalSim draws each once, and it is given fresh noise again and again. Stamps come in fours: a galaxy
and the same turned by 90° with its noise negated, each at +g and at −g. The axes of every array
here begin (sign of g, turn, galaxy).
"""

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


FAINTEST, BRIGHTEST = 10.0, 100.0


class Drawn(NamedTuple):
    """Noise-free stamps whose matched-filter S/N is one, in noise that is taken to be white."""

    images: np.ndarray  # (2, 2, galaxies, exposures, side, side)
    psfs: np.ndarray  # (exposures, side, side)
    positions: np.ndarray  # (galaxies, 2): the true ones, in arcseconds from the world's origin


class StudyBatch(NamedTuple):
    """The arguments of ``calibrate`` for one noise draw of every galaxy."""

    image: np.ndarray
    weight: np.ndarray
    keywords: dict[str, Any]
    shares: np.ndarray  # what each galaxy counts for; one on average


def _galaxy(galsim: Any, radius: float, random: np.random.Generator) -> Any:
    radius *= np.exp(np.clip(random.normal(0, 0.4), -1, 1))
    while abs(shape := complex(*random.normal(0, 0.25, 2))) > 0.75:
        pass
    rounder = 0.6 * shape * np.exp(1j * random.normal(0, 0.5))
    disc = galsim.Exponential(half_light_radius=radius).shear(galsim.Shear(shape))
    bulge = galsim.DeVaucouleurs(half_light_radius=radius * random.uniform(0.3, 0.7))
    bulge = bulge.shear(galsim.Shear(rounder)).shift(*random.normal(0, 0.1 * radius, 2))
    share = random.uniform(0, 0.6)
    return share * bulge + (1 - share) * disc


def draw(case: Case, galaxies: int) -> Drawn:
    """The case's first galaxies. Every case with the same sizes has the same ones."""
    galsim, random = import_extra("galsim", "bench"), np.random.default_rng(0)
    profiles = [exposure.profile() for exposure in case.exposures]

    def pixels(profile: Any, exposure: CaseExposure, offset: Any) -> np.ndarray:
        wcs = galsim.JacobianWCS(*np.ravel(exposure.jacobian))
        return profile.drawImage(nx=case.side, ny=case.side, wcs=wcs, offset=offset).array

    images = np.empty((2, 2, galaxies, len(profiles), case.side, case.side), np.float32)
    positions = np.empty((galaxies, 2))
    for index in range(galaxies):
        galaxy = _galaxy(galsim, case.radius, random)
        positions[index] = np.array(case.exposures[0].jacobian) @ random.uniform(-0.5, 0.5, 2)
        for sign, turn in np.ndindex(2, 2):
            shear = {f"g{case.component + 1}": case.shear * (1 - 2 * sign)}
            lensed = (
                galaxy.rotate(90 * turn * galsim.degrees).shear(**shear).shift(*positions[index])
            )
            for k, (exposure, psf) in enumerate(zip(case.exposures, profiles, strict=True)):
                seen = galsim.Convolve(lensed, psf)
                images[sign, turn, index, k] = pixels(seen, exposure, exposure.dither)
    rms = np.array([exposure.noise for exposure in case.exposures])[:, None, None]
    # One flux for all four, so that it depends on neither the shear nor the orientation.
    significance = np.sqrt(np.sum((images / rms) ** 2, (3, 4, 5)).mean((0, 1)))
    images /= significance[:, None, None, None]
    psfs = [pixels(psf, view, (0, 0)) for psf, view in zip(profiles, case.exposures, strict=True)]
    return Drawn(images, np.stack(psfs), positions)


def observe(case: Case, drawn: Drawn, number: int) -> StudyBatch:
    """Noise draw ``number``. Each galaxy has a new S/N."""
    random = np.random.default_rng([number, *case.title.encode()])
    galaxies, *shape = drawn.images.shape[2:]
    # As in deep counts, the number above a given S/N falls as its inverse. The faint ones make
    # the errors, so still more of them are drawn, and each counts for less.
    snrs = random.uniform(BRIGHTEST**-2, FAINTEST**-2, galaxies) ** -0.5
    shares = snrs * (1 / FAINTEST + 1 / BRIGHTEST) / 2
    if case.snr is not None:
        snrs[:], shares[:] = case.snr, 1
    rms = np.array([exposure.noise for exposure in case.exposures], np.float32)
    noise = random.standard_normal((galaxies, *shape), np.float32) * rms[:, None, None]

    ids = np.broadcast_to(random.integers(1, 2**62, galaxies), (2, 2, galaxies))
    keywords = {
        "psf": drawn.psfs[None],
        "jacobian": np.array([[exposure.jacobian for exposure in case.exposures]]),
        "offset": np.array([[exposure.dither for exposure in case.exposures]])
        + (case.side - 1) / 2,
        "ids": (ids * np.array([[1], [-1]])).ravel(),
    }
    if case.guessed:
        keywords["guess"] = np.full(2, (case.side - 1) / 2)
    if case.noise_kernel is not None:
        # The kernel sums to one, which keeps the power at k = 0 and so about the same S/N.
        kernel = np.array(case.noise_kernel, np.float32) / np.sum(case.noise_kernel, dtype="f4")
        shifted = (kernel[at] * np.roll(noise, at, (2, 3)) for at in np.ndindex(kernel.shape))
        noise = sum(shifted, np.zeros_like(noise))
        keywords["noise_power"] = abs(np.fft.fft2(kernel, shape[1:])) ** 2

    image = drawn.images * snrs.astype(np.float32)[:, None, None, None]
    image[:, 0] += noise
    image[:, 1] -= noise
    if case.masked:
        image[:, :, random.random(noise.shape, np.float32) < case.masked] = np.nan
    if case.bad_columns:
        image[:, :, np.arange(galaxies), :, :, random.choice(case.bad_columns, galaxies)] = np.nan
    return StudyBatch(
        image.reshape(-1, *shape), rms[None] ** -2 / case.variance_factor, keywords, shares
    )
