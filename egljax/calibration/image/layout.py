"""The windows in which an image is measured, and the fixed sizes of a cell's arrays.

Lengths are in the world frame, scaled so that a pixel has unit area.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

#: The σ of the window that detects, over that of the PSF.
DEFAULT_WINDOW = 1.1
#: The σ of the three windows that measure a shape, over that of the first.
RATIOS = (1.0, 1.3, 1.8)
DETECTING, MAIN, WIDE, PHOTOMETRIC = range(4)
#: A peak this far outside a cell's core, in pixels, still has its row.
RIM = 2

#: The least σ in pixels. A narrower window would hold modes beyond the Nyquist frequency.
_NARROWEST = 1.5
#: Fluxes are measured in a window at least this much wider than the worst band's PSF.
_PHOTOMETRIC = 1.4
#: Sums over pixels reach this many σ. Fourth derivatives are then right to 1e-3.
_PATCH = 4.8
#: The filters reach this many σ of the window that detects.
_REACH = 10.5
#: Sizes are rounded up to powers of this, so that few programs are compiled.
_RUNG = 1.25
_FIRST_RUNG = 2.2
#: Pure noise has one maximum in about 14 σ², and few of those are detections.
_AREA_FOR_A_PEAK = 30
#: Peaks are measured this many at a time.
PAGE = 64


class Windows(NamedTuple):
    """The round Gaussians that a whole image shares."""

    sigma: Float[Array, "4"]
    """The σ of each: DETECTING, MAIN, WIDE and PHOTOMETRIC."""
    base: Float[Array, ""]
    """The σ of the one field that is made by FFT. Sums over its pixels give the others."""
    psf_sigma: Float[Array, ""]

    @classmethod
    def of(cls, psf_sigma: float, worst: float, window: float, frame: np.ndarray) -> "Windows":
        """The windows for a typical PSF's σ and the worst band's, in pixels."""
        coarse = float(np.linalg.norm(frame, 2))
        first = max(window * psf_sigma, _NARROWEST * coarse)
        sigma = [first * ratio for ratio in RATIOS]
        sigma.append(max(sigma[MAIN], _PHOTOMETRIC * worst * (worst > psf_sigma)))
        values = (sigma, math.sqrt(first**2 - coarse**2), psf_sigma)
        return cls(*(np.asarray(value, np.float32) for value in values))  # type: ignore[arg-type]


@dataclass(frozen=True)
class CellLayout:
    """All that decides the shapes of a cell's arrays, in pixels."""

    side: int
    reach: int
    """How far the filters reach."""
    patches: tuple[int, ...]
    """The reach of the sums for each window."""
    capacity: int
    """The most peaks in a cell."""

    @property
    def margin(self) -> int:
        """A cell's core begins this far inside it."""
        return self.reach + self.patches[MAIN] + RIM

    @property
    def core(self) -> int:
        """The side of the part of a cell that its rows come from."""
        return self.side - 2 * self.margin

    @classmethod
    def of(cls, windows: Windows, frame: np.ndarray, side: int) -> "CellLayout":
        """The layout of a cell with this side."""
        fine = float(np.linalg.norm(np.linalg.inv(frame), 2))
        coarse = float(np.linalg.norm(frame, 2))
        first = _rung(float(windows.sigma[DETECTING]) * fine)
        last = max(RATIOS[WIDE] * first, _rung(float(windows.sigma[PHOTOMETRIC]) * fine))
        step = _RUNG ** math.ceil(math.log(coarse * fine, _RUNG) - 0.2)
        widths = [step, *(math.sqrt((ratio**2 - 1) * first**2 + step**2) for ratio in RATIOS[1:])]
        photometric = float(windows.sigma[PHOTOMETRIC]) ** 2 - float(windows.base) ** 2
        widths.append(next(w for w in (*widths[1:], last) if w >= 0.99 * photometric**0.5 * fine))
        patches = tuple(math.ceil(_PATCH * width + (k == 0)) for k, width in enumerate(widths))
        reach = math.ceil(_REACH * last / RATIOS[WIDE])
        pages = math.ceil(side**2 / (_AREA_FOR_A_PEAK * first**2) / PAGE)
        return cls(side, reach, patches, pages * PAGE)


def _rung(sigma: float) -> float:
    return _FIRST_RUNG * _RUNG ** max(0, math.ceil(math.log(sigma / _FIRST_RUNG, _RUNG)))
