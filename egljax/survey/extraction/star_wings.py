"""The PSF's wings, from what the fit of its core leaves in the stars' stamps.

The core's basis ends near 6σ. A diffraction-limited PSF has a tenth of its light further out, and
without that a galaxy's shear is too large by 1%. The wings are faint, so one image of them, in a
wider basis, serves the whole CCD.
"""

import math
from typing import NamedTuple

import numpy as np

from egljax.survey.extraction.star_basis import Basis
from egljax.survey.extraction.stars import MeasuredStars

_MOST_ORDER = 8
#: The rms of a coefficient before the stars are seen, for a PSF of unit flux.
_PRIOR = 0.05


class Wings(NamedTuple):
    """Light to add to the core. It has no part in the core's basis, so that fit still holds."""

    core: Basis
    wide: Basis
    coefficients: np.ndarray
    """Those of the core's functions, and then those of the wide ones."""

    @classmethod
    def fit(
        cls, found: MeasuredStars, cores: np.ndarray, core: Basis, weights: np.ndarray
    ) -> "Wings":
        """From the stars less their fitted ``cores``, each with its weight in that fit."""
        stars, stamps, centroid, _ = found
        side = stamps.image.shape[-1]
        wide = Basis(min(core.order - 2, _MOST_ORDER), side / 2 / math.sqrt(2 * _MOST_ORDER + 2))
        share = weights / stars["snr"] ** 2 * stars["flux"]
        beta = share @ wide.projected(stamps.weight * (stamps.image - cores), centroid)
        # The stars lie at all phases of a pixel, which a grid twice as fine stands for.
        weight = np.tensordot(share * stars["flux"], stamps.weight, 1).repeat(2, 0).repeat(2, 1) / 4
        inner, outer = (one.on_grid(2 * side, 2) * np.sqrt(weight).ravel() for one in (core, wide))
        alpha = inner @ inner.T
        ridge = 1e-9 * np.trace(alpha) * np.eye(len(alpha))
        overlap = np.linalg.solve(alpha + ridge, inner @ outer.T)
        outer -= overlap.T @ inner
        solution = np.linalg.solve(outer @ outer.T + np.eye(len(outer)) / _PRIOR**2, beta)
        return cls(core, wide, np.concatenate([-overlap @ solution, solution]))

    def image(self, side: int, oversampling: float) -> np.ndarray:
        """(side²,): the wings on a square grid."""
        both = [basis.on_grid(side, oversampling) for basis in (self.core, self.wide)]
        return self.coefficients @ np.vstack(both)
