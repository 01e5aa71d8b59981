"""What the PSF may depend on, as far as the stars can show it: place, region and flux."""

from typing import NamedTuple

import numpy as np

from egljax.psf.model import monomials, powers_up_to
from egljax.survey.extraction.star_sample import StarSample
from egljax.survey.extraction.star_surface import size_and_shear
from egljax.survey.extraction.stars import LEAST_FLUX_SPREAD, flux_term, supported_degree

#: No star counts for more than one of this S/N.
_SNR_CAP = 300.0
#: A region is modelled if it has so many stars, and they fix its ln σ this well.
_FEWEST_TO_MODEL, _MOST_ERROR = 8, 0.002
#: Growth with flux is fitted beyond this t in size, or this χ² in shape. Stars that do not grow
#: pass one or the other 3 times in 100.
_LEAST_T, _LEAST_CHI2 = 2.0, 9.0


def star_weights(stars: np.ndarray) -> np.ndarray:
    """The weight in the model of each STAR row, as an inverse variance of ln σ."""
    return 1 / (stars["snr"] ** -2 + _SNR_CAP**-2)


def modelled_regions(sample: StarSample, used: np.ndarray) -> np.ndarray:
    """Whether each region has stars enough for a model. The first, which has the most, does."""
    labels, count = sample.regions.labels, sample.regions.count
    stars = np.bincount(labels, used, count)
    weight = np.bincount(labels, used * star_weights(sample.found.rows), count)
    return (stars >= _FEWEST_TO_MODEL) & (weight > _MOST_ERROR**-2) | (np.arange(count) == 0)


class StarTerms(NamedTuple):
    """The terms of a PSF model, each of which has a coefficient in every basis function."""

    degree: int
    at_stars: np.ndarray
    """(stars, terms)."""
    to_regions: np.ndarray
    """(regions, monomials, terms): the map to each region's polynomial at zero flux."""

    @classmethod
    def of(
        cls, sample: StarSample, used: np.ndarray, places: list[np.ndarray], wanted: int
    ) -> "StarTerms":
        """The terms that the ``used`` stars fix, at each region's ``places`` from -1 to 1."""
        points, labels, stars = sample.points, sample.regions.labels, sample.found.rows
        degree = supported_degree(points[used], np.vstack(places), wanted)
        powers = powers_up_to(degree)
        parts = [np.tile(np.eye(len(powers)), (len(places), 1, 1))]
        for label in np.setdiff1d(labels[used], 0):
            own = supported_degree(points[used & (labels == label)], places[label], min(degree, 1))
            in_region = (np.arange(len(places)) == label)[:, None, None]
            parts.append(in_region * parts[0][..., powers.sum(1) <= own])
        to_regions = np.concatenate(parts, -1)
        at_stars = np.einsum("sm,smt->st", monomials(points, powers), to_regions[labels])
        with_flux = np.hstack([at_stars, flux_term(stars, used)])
        if with_flux.size > at_stars.size and grows_with_flux(stars[used], with_flux[used]):
            return cls(degree, with_flux, np.pad(to_regions, [(0, 0), (0, 0), (0, 1)]))
        return cls(degree, at_stars, to_regions)


def grows_with_flux(stars: np.ndarray, terms: np.ndarray) -> bool:
    """Whether the sizes or shapes of STAR rows depend on the last of these terms, their flux.

    Charge spreads, so bright stars can only be larger. Where the faint ones are, they include
    small galaxies, whose shapes show no trend of the PSF's either.
    """
    root = np.sqrt(star_weights(stars))[:, None]
    others = terms[:, :-1] * root
    both = np.column_stack([terms[:, -1], size_and_shear(stars)]) * root
    flux, values = np.split(both - others @ np.linalg.lstsq(others, both)[0], [1], 1)
    freedom, lever = len(stars) - terms.shape[1], np.linalg.norm(flux)
    if freedom < 3 or lever < LEAST_FLUX_SPREAD * np.linalg.norm(both[:, 0]):
        return False
    along = flux[:, 0] @ values / lever
    variance = (np.sum(values**2) - along @ along) / (3 * freedom)
    size, *shape = along / np.sqrt(variance + 1e-12)
    return bool(size > _LEAST_T or (size > -_LEAST_T and np.dot(shape, shape) > _LEAST_CHI2))
