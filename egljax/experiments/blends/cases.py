"""The cases of the study, and the data that each gives to a method."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from egljax.calibration.selection import Columns, Selection
from egljax.experiments.blends import scenes
from egljax.experiments.blends.scenes import NOISE, SIDE, Conditions
from egljax.experiments.harness import CUTS, Run
from egljax.experiments.peers.metadetect import Sample

_BAD_COLUMNS = 8
#: Stars above this flux, i = 18.5, are masked out to where their wings fall to the noise.
_BRIGHT_STAR = 4e4
#: Resampling smooths the noise like this along each axis: neighbours then correlate by 0.42.
_RESAMPLING = np.array([0.25, 1.06, 0.25])


def redder_than(colour: float) -> Selection:
    return lambda c: c["band_flux"][:, 2] > 10 ** (0.4 * colour) * c["band_flux"][:, 0]


def no_stars(c: Columns) -> np.ndarray:
    return c["size"] > 0.2


@dataclass(frozen=True)
class BlendCase:
    """One kind of data, and how much of it is measured."""

    sky: Conditions
    scenes: range
    rounds: int
    """How many draws of the noise each scene is measured with."""
    cuts: tuple[tuple[str, Any], ...] = (("none", None),)
    """Selections, or metadetect's samples. Those in a tuple are pooled, which lowers the error."""
    method: str = "calibrate_image"
    correlated: bool = False
    starry: bool = False
    sky_error: float = 0.0
    stated_noise: float = NOISE
    """The σ that the weights claim."""
    turned: bool = False
    """Whether each scene is also turned by 90°, which cancels the shape noise in c."""

    @property
    def noise_power(self) -> np.ndarray | None:
        """The spectrum in the layout of ``numpy.fft.fft2``; its mean is the pixel variance."""
        return abs(colouring(32)) ** 2 * NOISE**2 if self.correlated else None


_PLAIN, _OTHER = range(12), range(100, 106)
_BOTH = (("none", None), ("S/N and size", CUTS["usual"]))
_COLOURS = (
    ("none", None),
    ("red", redder_than(0.6)),
    ("red, pooled", tuple(map(redder_than, np.linspace(0.4, 0.8, 9)))),
)
#: Noise cancels less for the peers, so their response needs a larger shear to show.
_FOR_PEERS = Conditions(shear=(0.06, 0.0))
_OF_METADETECT = (("usual", Sample(10, 1.2, np.inf)), ("tuned", Sample(5, 1.05, 0.08)))
_TURNED_AND_SHEARED = (0.1805, -0.0841, 0.1077, 0.1706)
CASES = {
    "plain": BlendCase(Conditions(), range(24), 40, _BOTH),
    "additive": BlendCase(Conditions(), _PLAIN, 8, turned=True),
    "colour": BlendCase(Conditions(fwhms=(1.0, 0.85, 0.7)), _OTHER, 70, _COLOURS),
    "correlated": BlendCase(Conditions(), _PLAIN, 16, correlated=True),
    "varying-psf": BlendCase(Conditions("varying"), _OTHER, 40),
    "stars-and-masks": BlendCase(
        Conditions(), range(24), 36, (("none", None), ("size", no_stars)), starry=True
    ),
    "sky-error": BlendCase(Conditions(), _PLAIN, 16, sky_error=0.1 * NOISE),
    "noise-error": BlendCase(Conditions(), _PLAIN, 16, stated_noise=1.05 * NOISE),
    "clustered": BlendCase(Conditions(clustered=True), _OTHER, 32),
    "space-psf": BlendCase(Conditions("space", (0.16,), (0.1, 0.0, 0.0, 0.1)), _OTHER, 32),
    "jacobian": BlendCase(Conditions(jacobian=_TURNED_AND_SHEARED, shear=(0.0, 0.02)), _OTHER, 32),
    "beside-peers": BlendCase(_FOR_PEERS, range(24), 4),
    "anacal": BlendCase(_FOR_PEERS, range(24), 4, method="AnaCal"),
    "metadetect": BlendCase(_FOR_PEERS, range(24), 2, _OF_METADETECT, method="metadetect"),
    "field": BlendCase(_FOR_PEERS, range(24), 1, method="field"),
}


def colouring(side: int) -> np.ndarray:
    """What the modes of white noise are multiplied by, to correlate it. Its variance is kept."""
    along = _RESAMPLING[1] + 2 * _RESAMPLING[0] * np.cos(2 * np.pi * np.fft.fftfreq(side))
    return np.outer(along, along) / np.sum(_RESAMPLING**2)


class CleanPair(NamedTuple):
    """A scene at +g and at −g, with no noise."""

    images: np.ndarray
    bright_stars: np.ndarray
    """(2, stars, 3): x, y and the radius of each mask."""

    def weights(self, case: BlendCase, random: np.random.Generator) -> Iterator[np.ndarray | float]:
        """The weights at +g and at −g. Bad columns move with the sky, to hide the same galaxies."""
        columns = random.uniform(-SIDE / 2, SIDE / 2, _BAD_COLUMNS)
        for sign, stars in zip((1, -1), self.bright_stars, strict=True):
            if not case.starry:
                yield case.stated_noise**-2
                continue
            weight = np.full((SIDE, SIDE), case.stated_noise**-2, np.float32)
            seen = np.rint(columns * case.sky.lens(sign)[0, 0] + (SIDE - 1) / 2).astype(int)
            weight[:, seen[(seen >= 0) & (seen < SIDE)]] = 0
            pixels = np.arange(SIDE)
            for x, y, radius in stars:
                rows = np.flatnonzero(abs(pixels - y) < radius)
                weight[rows] *= np.hypot(pixels - x, rows[:, None] - y) > radius
            yield weight


def clean_pair(
    run: Run, case: BlendCase, number: int, turned: bool = False, round_: int = 0
) -> CleanPair:
    """One of a case's scenes. Each round has other stars, which hide other galaxies."""
    sky = case.sky
    images = scenes.drawn_pair(run, sky, number, turned) + np.float32(case.sky_error)
    if not case.starry:
        return CleanPair(images, np.zeros((2, 0, 3)))
    number = (number + round_) % len(case.scenes)
    stars = scenes.stars(sky, np.random.default_rng([number, 1]))
    (starlight,) = run.saved("stars", (sky, number), lambda: [scenes.draw_both(sky, stars)])
    bright = stars.fluxes[:, -1] > _BRIGHT_STAR
    radii = 3.5 * (stars.fluxes[bright, -1:] / (25 * NOISE)) ** 0.2
    masks = [np.hstack([scenes.in_pixels(sky, stars, sign)[bright], radii]) for sign in (1, -1)]
    return CleanPair(images + starlight, np.array(masks))
