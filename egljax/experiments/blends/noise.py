"""Noise that follows the galaxies from −g to +g, so that it cancels between the two.

Every step is an orthogonal map, so the noise and the draws stay white and independent, and the
method that measures them is given nothing that real data would not have.
"""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from scipy import fft

from egljax.batch.images.arguments import read_images
from egljax.batch.images.setup import choose_setup, read_frame, with_side
from egljax.calibration.image.cell import filters_of
from egljax.calibration.image.filters import Filters
from egljax.experiments.blends.cases import BlendCase, colouring
from egljax.experiments.blends.scenes import NOISE, SIDE

_PLACES = np.arange(SIDE) - (SIDE - 1) / 2
_HALF = np.s_[:, : SIDE // 2 + 1]


class NoisePair(NamedTuple):
    """The data's noise and the unit noise to add, each (2, bands, SIDE, SIDE) at +g and at −g."""

    data: np.ndarray
    draw: np.ndarray


def noise_pair(case: BlendCase, number: int, *, mirrored: bool, turned: bool = False) -> NoisePair:
    """The noise of one round. That of a ``turned`` scene is turned with it.

    ``calibrate_image`` measures one mixture of the data's noise and the draw, and the mixture at
    right angles to it enters only the response. If ``mirrored``, that one changes its sign
    between −g and +g, and so cancels too.
    """
    sky, random = case.sky, np.random.default_rng([number, 2])
    before = random.standard_normal((2, len(sky.fwhms), SIDE, SIDE), np.float32)
    pairs = [carried(before, sky.lens(1) @ np.linalg.inv(sky.lens(-1))), before]
    if turned:
        pairs = [np.rot90(pair, -1, (-2, -1)) for pair in pairs[::-1]]
    if mirrored:
        (data, draw), twice = fft.rfft2(pairs[0]), 2 * _mixture(case)
        modes = (
            data * np.cos(twice) + draw * np.sin(twice),
            data * np.sin(twice) - draw * np.cos(twice),
        )
        pairs[0] = fft.irfft2(np.array(modes))
    data, draw = np.stack(pairs, 1)
    if case.correlated:
        data = fft.irfft2(fft.rfft2(data) * colouring(SIDE)[_HALF].astype(np.float32))
    return NoisePair(NOISE * data, draw)


def carried(images: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """White noise moved by a matrix about the middle: a slide, a stretch and another slide."""
    (a, b), (c, d) = matrix
    images = _slid(images, b / a, -1)
    return _slid(_stretch(round(d - b * c / a, 12)) @ images @ _stretch(round(a, 12)).T, c / a, -2)


def _slid(images: np.ndarray, slope: float, axis: int) -> np.ndarray:
    """Each line moved along an axis, by the slope times its place across it."""
    if abs(slope) < 1e-12:
        return images
    waves = np.append(np.arange(SIDE // 2), 0) / SIDE  # the last mode has no phase to turn
    phases = np.exp(-2j * np.pi * slope * np.outer(_PLACES, waves)).astype(np.complex64)
    return fft.irfft(fft.rfft(images, axis=axis) * (phases if axis == -1 else phases.T), axis=axis)


@cache
def _stretch(factor: float) -> np.ndarray:
    """The orthogonal matrix that is nearest to sinc interpolation."""
    left, _, right = np.linalg.svd(np.sinc(_PLACES[:, None] / factor - _PLACES))
    return (left @ right).astype(np.float32)


@cache
def _mixture(case: BlendCase) -> np.ndarray:
    """For each band and mode, the angle of the measured mixture from the data's noise."""
    sky, shape = case.sky, (SIDE, SIDE)
    images = np.array([sky.psf_image(band) for band in range(len(sky.fwhms))])
    bands = read_images(
        np.zeros((len(images), *shape)),
        NOISE**-2,
        psf=images,
        psf_oversampling=sky.oversampling,
        noise_image=None,
        noise_power=case.noise_power,
    )
    typical = [band.typical_psf() for band in bands]
    setup = choose_setup(bands, typical, read_frame(sky.matrix, 1), None)
    middles = np.full((len(images), 2), (images.shape[-1] - 1) / 2, np.float32)
    filters = jax.jit(filters_of)(images, middles, with_side(setup, SIDE))
    point = np.zeros((2, len(images), *shape), np.float32)
    point[0, :, 0, 0] = 1
    data, draw = (
        abs(fft.rfft2(jax.vmap(Filters.fields)(filters, *pair)[:, 0]))
        for pair in (point, point[::-1])
    )
    data *= colouring(SIDE)[_HALF] if case.correlated else 1
    return np.arctan2(draw, data)
