"""What a survey's exposures hold beside the lensed sky, at about a survey's rates."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from egljax.experiments import deep_sky
from egljax.experiments.bright_objects import Kind, typical

#: Unlensed galaxies follow the counts between these magnitudes, and these are their kinds' shares.
_FOREGROUND = (15.5, deep_sky.DETECTABLE[0])
_KINDS: dict[Kind, float] = {"elliptical": 0.49, "spiral": 0.49, "cluster": 0.02}
#: Stars with halos and spikes: their magnitudes, and their number in a square arcminute.
_BRIGHT_STARS, _BRIGHT_STARS_PER_ARCMIN2 = (12.5, 15.0), 0.08
#: The share of exposures that a trail crosses, and the range of its peak over their noise.
_TRAILED, _TRAIL_PEAKS = 0.1, (2.0, 200.0)
_STRIPES = 0.15
#: Charge is pushed out of a pixel by this times its light, up to a full well. A star saturates at
#: about i = 17, and has then grown by 2%.
_PUSH, _FULL_WELL = 0.8e-5, 9000.0


def add_foreground(sky: np.ndarray, step: float, number: int) -> np.ndarray:
    """Add scene ``number``'s foreground to (bands, side, side), and give its (n, 2) places."""
    random, area = np.random.default_rng([number, 9]), (sky.shape[-1] * step / 60) ** 2
    count = random.poisson(deep_sky.galaxies_per_arcmin2(*_FOREGROUND) * area)
    kinds = random.choice(list(_KINDS), count, p=list(_KINDS.values())).tolist()
    magnitudes = deep_sky.galaxy_magnitudes(count, *_FOREGROUND, random).tolist()
    stars = random.uniform(*_BRIGHT_STARS, random.poisson(_BRIGHT_STARS_PER_ARCMIN2 * area))
    objects = [typical(*one, random) for one in zip(kinds, magnitudes, strict=True)]
    spikes = random.uniform(0, np.pi)
    objects += [typical("star", one, random)._replace(angle=spikes) for one in stars.tolist()]
    light, places = np.zeros_like(sky[0]), random.uniform(0, sky.shape[-1], (len(objects), 2))
    for one, (x, y) in zip(objects, places, strict=True):
        one.add_to(light, x, y, step)
    for band, share in zip(sky, 0.7 ** np.arange(len(sky))[::-1], strict=True):
        band += np.float32(share) * light
    return places


@dataclass(frozen=True)
class Blemishes:
    """What is amiss with one exposure."""

    misplaced: tuple[float, float] = (0.0, 0.0)
    """How far its WCS is off, in arcseconds."""
    covered: float = 1.0
    """The share of its rows before the chip ends."""
    striped: bool = False
    seed: tuple[int, ...] | None = None
    """That of its trail and stripes; None for an exposure with nothing amiss."""

    def recorded(self, light: np.ndarray, noise: float) -> np.ndarray:
        """The light as the detector records it. ``noise`` is that of a pixel of sky."""
        if self.seed is None:
            return light
        random = np.random.default_rng(self.seed)
        light = np.minimum(light, _FULL_WELL)
        light += _PUSH / 2 * ndimage.laplace(light**2) * (light < _FULL_WELL)
        if random.random() < _TRAILED:
            y, x = np.ogrid[: len(light), : light.shape[1]]
            angle, (x0, y0) = random.uniform(0, np.pi), random.uniform(0.1, 0.9, 2) * len(light)
            across = ((x - x0) * np.cos(angle) + (y - y0) * np.sin(angle)) / random.uniform(2, 5)
            peak = noise * np.exp(random.uniform(*np.log(_TRAIL_PEAKS)))
            light = light + peak * np.exp(-np.minimum(across**2 / 2, 60))
        if self.striped:
            light = light + _STRIPES * noise * random.standard_normal((len(light), 1))
        return light[: round(self.covered * len(light))]
