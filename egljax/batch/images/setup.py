"""The windows, the bands' shares and the size of a cell, chosen once for a whole image."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from egljax.calibration.image.cell import Setup
from egljax.calibration.image.layout import DEFAULT_WINDOW, DETECTING, MAIN, CellLayout, Windows
from egljax.data.foreign import Given, as_array
from egljax.data.image import Image
from egljax.data.limits import real_number
from egljax.data.stacks import for_each_band
from egljax.errors import InputError, InputWarning
from egljax.noise.covariance import to_lags
from egljax.psf.size import TypicalPsf

NARROWEST_WINDOW, WIDEST_WINDOW = 0.9, 10
#: The largest σ of the window that detects, in pixels.
_WIDEST_SIGMA = 25
_MOST_ELONGATED = 2.0
#: Correlations are kept out to this many pixels.
_LAGS = 24


def read_frame(jacobian: Given, count: int) -> np.ndarray:
    """The Jacobian that the bands share, scaled to unit area."""
    given = np.eye(2) if jacobian is None else jacobian
    each = [
        np.asarray(as_array(one, "jacobian"), float)
        for one in for_each_band("jacobian", given, count)
    ]
    if any(
        one.shape != (2, 2) or not np.isfinite(one).all() or not np.linalg.det(one) for one in each
    ):
        raise InputError("jacobian must be a finite 2×2 matrix that can be inverted")
    frames = np.array([one / np.sqrt(abs(np.linalg.det(one))) for one in each])
    frame = frames.mean(0)
    if abs(frames - frame).max() > 0.01:
        message = "the bands lie on one pixel grid, yet their Jacobians differ: the mean is used"
        warnings.warn(message, InputWarning, stacklevel=3)
    if not np.linalg.cond(frame) <= _MOST_ELONGATED:
        raise InputError(
            f"the Jacobian makes pixels {np.linalg.cond(frame):.3g} times as long as they are "
            f"wide, and the limit is {_MOST_ELONGATED:g}: resample the image"
        )
    return frame / np.sqrt(abs(np.linalg.det(frame)))


def nearest_axes(frame: np.ndarray) -> np.ndarray:
    """The quarter turn or mirror image that is nearest to a Jacobian, as a matrix of 0 and ±1."""
    swapped = abs(frame[0, 1] * frame[1, 0]) > abs(frame[0, 0] * frame[1, 1]) + 1e-3
    return (np.sign(frame) * (np.eye(2)[::-1] if swapped else np.eye(2))).astype(np.int32)


def read_window(window: float | None) -> float:
    """The σ of the window that detects, over that of the PSF."""
    window = DEFAULT_WINDOW if window is None else window
    return real_number("window", window, NARROWEST_WINDOW, WIDEST_WINDOW)


def choose_setup(
    bands: Sequence[Image], psfs: Sequence[TypicalPsf], frame: np.ndarray, window: float | None
) -> Setup:
    """The windows and shares that suit these bands. The cell's side is yet to be set."""
    window = read_window(window)
    sigmas = np.array([psf.sigma for psf in psfs])
    lags = np.array([to_lags(band.noise.correlation, _LAGS) for band in bands])
    oversampling = [psf.oversampling for psf in psfs]
    rms = [band.typical_rms / bands[0].typical_rms for band in bands]
    shares = np.full(len(psfs), 1 / len(psfs))
    for _ in range(3):
        typical = float(np.sqrt(shares @ sigmas**2))
        windows = Windows.of(typical, float(sigmas.max()) * (len(psfs) > 1), window, frame)
        if len(psfs) > 1:
            each = zip(psfs, rms, lags, strict=True)
            main = float(windows.sigma[MAIN])
            shares = np.array([1 / _shape_noise(psf, n**2 * c, main) for psf, n, c in each])
            shares /= shares.sum()
    if (widest := max(windows.sigma[DETECTING], sigmas.max())) > _WIDEST_SIGMA:
        raise InputError(
            f"the window would have a σ of {widest:.3g} pixels, and the limit is {_WIDEST_SIGMA}: "
            "bin the image, or check psf_oversampling"
        )
    single: Callable = partial(np.asarray, dtype=np.float32)
    layout = CellLayout.of(windows, frame, 0)
    return Setup(single(frame), windows, single(shares), single(oversampling), single(lags), layout)


def with_side(setup: Setup, side: int) -> Setup:
    """The setup for cells of this side, in pixels."""
    return replace(setup, layout=CellLayout.of(setup.windows, np.asarray(setup.frame), side))


def _shape_noise(psf: TypicalPsf, covariance: np.ndarray, sigma: float) -> float:
    """The variance of a band's deconvolved quadrupole, up to a factor."""
    k = np.linspace(-1, 1, 25) * min(4.5 / sigma, np.pi)

    def transform(image: np.ndarray, step: float) -> np.ndarray:
        y, x = (np.exp(-1j * np.outer(k, np.arange(n) - n // 2) * step) for n in image.shape)
        return abs(y @ image @ x.T)

    square = k**2 + k[:, None] ** 2
    transfer = np.maximum(transform(psf.image, 1 / psf.oversampling), 2e-3)
    return float(
        np.sum(square**2 * np.exp(-square * sigma**2) * transform(covariance, 1) / transfer**2)
    )
