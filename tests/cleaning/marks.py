"""Trails, spiky stars and stripes to add to a scene, in units of its pixel noise."""

import functools

import galsim
import numpy as np

from egljax import sim
from egljax.cleaning.artefacts import find_artefacts
from egljax.data.image import Image
from egljax.noise.model import Noise

SHAPE = (517, 563)
RMS = 0.43
PSF = galsim.Moffat(3, fwhm=3.9)
Y, X = np.indices(SHAPE) - np.array([251.3, 290.6])[:, None, None]


@functools.cache
def scene(seed=4):
    return sim.scene(seed, SHAPE, shear=(0.04, -0.02), noise=RMS, stars=9)


def found_on(light, seed=4):
    """What is found on a deep scene with this light added."""
    counts = np.float32(scene(seed).image + RMS * light)
    return find_artefacts(Image.of(counts, Noise(np.array(RMS**-2))))[0]


def masked(found):
    return ~found.streaks.clear(SHAPE) if found.streaks else np.zeros(SHAPE, bool)


def axes(degrees):
    """Each pixel's place along a line through the middle, and across it."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return X * cos + Y * sin, Y * cos - X * sin


def trail(degrees, peak, sigma=1.8, *, offset=0.0, bow=0.0, lit=None):
    """``lit`` gives its brightness, from 0 to 1, at each place along it."""
    along, across = axes(degrees)
    across = across - offset - bow * (along / 270) ** 2
    return peak * np.exp(-0.5 * (across / sigma) ** 2) * (1 if lit is None else lit(along))


def drawn(profile, offset=(0.3, -0.2), **how):
    return profile.drawImage(nx=SHAPE[1], ny=SHAPE[0], scale=1, offset=offset, **how).array


def stripes(rms, degrees=0.0, *, edges=(), pink=False, seed=7):
    """``edges`` are the places along the lines at which one amplifier gives way to the next."""
    along, across = axes(degrees)
    values = np.random.default_rng(seed).standard_normal((len(edges) + 1, 1024))
    if pink:
        values = np.fft.irfft(np.fft.rfft(values) / np.sqrt(np.arange(513) + 8))
    line, part = np.rint(across + 500).astype(int), np.searchsorted(edges, along)
    return rms * values[part, line] / values.std()
