"""The weights of the rows in the glare of the foreground."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from egljax.batch.images.setup import read_window
from egljax.calibration.image.layout import DETECTING, Windows
from egljax.calibration.result import Calibration
from egljax.cleaning.foreground import RIVAL, Foreground, rise
from egljax.data.image import Image
from egljax.flags import Flag

#: (σ of the PSF / σ of the main window)², roughly.
_PSF_SHARE = 0.5


def detecting_sigma(psf_sigma: float, window: float | None) -> float:
    """The σ of the window that detects, in pixels, for a PSF's σ and the user's ``window``."""
    return float(Windows.of(psf_sigma, 0, read_window(window), np.eye(2)).sigma[DETECTING])


def faded(
    rows: Calibration, bands: Sequence[Image], foregrounds: Sequence[Foreground | None]
) -> Calibration:
    """The rows with the weights that the foreground of each band leaves them.

    A factor that depends only on the place needs no response. But a row that rivals the object
    beside it, as in a bright pair, keeps its weight, and that choice has one.
    """
    xy = np.asarray(rows.centroid, float)
    found = [
        foreground.at(xy + band.offset.at(xy) + band.offset.psf_peak if band.offset else xy)
        for band, foreground in zip(bands, foregrounds, strict=True)
        if foreground is not None
    ]
    if not found:
        return rows
    clear, glare = np.array(found).swapaxes(0, 1)
    clear, glare = clear.min(0), np.maximum(glare.max(0), 1e-3)
    # A peak on smooth light has a high S/N, and a size to match.
    widened = 1 + _PSF_SHARE * np.maximum(rows.size, -1)
    share = rows.snr / widened / glare
    by_shear = rows.snr_dg / (widened * glare)[:, None]
    by_shear -= (_PSF_SHARE * share / widened * (rows.size > -1))[:, None] * rows.size_dg
    part = np.clip((share - RIVAL[0]) / (RIVAL[1] - RIVAL[0]), 0, 1)
    factor = clear + (1 - clear) * rise(share, *RIVAL)
    slope = (1 - clear) * 6 * part * (1 - part) / (RIVAL[1] - RIVAL[0]) / np.maximum(factor, 1e-9)
    response = rows.response + rows.e[:, :, None] * (slope[:, None] * by_shear)[:, None]
    flags = int(Flag.Foreground) * (factor < 1) | int(Flag.Uncalibrated) * (factor == 0)
    return replace(
        rows,
        weight=(rows.weight * factor).astype(rows.weight.dtype),
        response=response.astype(rows.response.dtype),
        flags=rows.flags | flags.astype(rows.flags.dtype),
        ok=rows.ok & (factor > 0),
    )
