"""The sample of an image's stars: their regions, and which are held back to test the PSF."""

from typing import NamedTuple

import numpy as np

from egljax.psf.moments import adaptive_moments
from egljax.survey.extraction.jumps import Regions, find_regions
from egljax.survey.extraction.star_surface import size_and_shear
from egljax.survey.extraction.stars import (
    MeasuredStars,
    StarField,
    candidates,
    consistent,
    measure_stars,
)

_FEWEST_TO_RESERVE = 10
#: In ln σ and in shear: an object this near the stars about it may be one, whatever its errors.
_STELLAR = 0.05


class StarSample(NamedTuple):
    """All that may be stars. Only those that ``regions`` takes for stars may shape a model."""

    found: MeasuredStars
    xy: np.ndarray
    points: np.ndarray
    """Their places, from -1 to 1."""
    regions: Regions

    @classmethod
    def of(cls, field: StarField, degree: int) -> "StarSample | None":
        """The sample for a PSF of this degree; None if the image has no star."""
        rows = candidates(field.objects, field.listed)
        found = measure_stars(field, rows) if len(rows) else None
        if found is None or not len(stars := found.rows):
            return None
        xy = np.column_stack([stars["x"], stars["y"]])
        points = xy / (np.array(field.labels.shape[::-1]) / 2) - 1
        agreeing = consistent(stars, points, degree, listed=field.listed is not None)
        if not agreeing.any():
            return None
        regions = find_regions(stars, size_and_shear(stars), points, agreeing, degree)
        near = np.all(abs(regions.residual) < _STELLAR, 1)
        near &= stars["snr"] >= stars["snr"][regions.is_star].min()
        kept = regions.is_star | near | (field.listed is not None)
        return cls(found.take(kept), xy[kept], points[kept], regions.take(kept))

    def reserved(self, share: float) -> np.ndarray:
        """A share of the whole sample. Were misfits rejected first, no model could fail on it."""
        stars = self.found.rows
        reserved = np.zeros(len(stars), bool)
        if self.regions.is_star.sum() >= _FEWEST_TO_RESERVE:
            # Evenly spaced in flux, so that they are the same however the image is turned.
            turns = np.floor(np.arange(len(stars) + 1) * share + 1e-9)
            reserved[np.argsort(-stars["flux"], kind="stable")] = np.diff(turns) > 0
        return reserved if (self.regions.is_star & ~reserved).any() else np.zeros_like(reserved)

    def measure_model(self, images: np.ndarray) -> None:
        """Fit a model's image of each star just as the star was fitted, and put that in its row."""
        stars, stamps, centroid, _ = self.found
        guess = np.column_stack([stars["sigma"], stars["e1"], stars["e2"]])
        fit = adaptive_moments(images, stamps.weight, centroid, guess)
        stars["model_sigma"], stars["model_e1"], stars["model_e2"] = fit.shape.T
