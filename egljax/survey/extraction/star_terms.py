"""What the PSF may depend on, as far as the stars can show it: place, region and flux."""

from typing import NamedTuple

import numpy as np

from egljax.psf.model import monomials, powers_up_to
from egljax.survey.extraction.star_sample import StarSample
from egljax.survey.extraction.star_surface import size_and_shear
from egljax.survey.extraction.stars import LEAST_FLUX_SPREAD, flux_term, supported_degree

#: No star counts for more than one of this S/N: the least of these that the stars' scatter allows.
_SNR_CAPS = np.array([300.0, 500.0, 900.0, 1500.0])
#: It takes so many more stars than terms to measure that scatter.
_LEAST_FREEDOM = 12
#: A region is modelled if it has so many stars, and they fix its ln σ this well.
_FEWEST_TO_MODEL, _MOST_ERROR = 8, 0.002
#: Growth with flux is fitted beyond this t in size, or this χ² in shape. Stars that do not grow
#: pass one or the other 3 times in 100.
_LEAST_T, _LEAST_CHI2 = 2.0, 9.0


def modelled_regions(sample: StarSample, used: np.ndarray) -> np.ndarray:
    """Whether each region has stars enough for a model. The first, which has the most, does."""
    labels, count = sample.regions.labels, sample.regions.total
    stars = np.bincount(labels, used, count)
    weight = np.bincount(
        labels, used / (sample.found.rows["snr"] ** -2 + _SNR_CAPS[0] ** -2), count
    )
    return (stars >= _FEWEST_TO_MODEL) & (weight > _MOST_ERROR**-2) | (np.arange(count) == 0)


class StarTerms(NamedTuple):
    """The terms of a PSF model, each of which has a coefficient in every basis function."""

    degree: int
    at_stars: np.ndarray
    """(stars, terms)."""
    to_regions: np.ndarray
    """(regions, monomials, terms): the map to each region's polynomial at zero flux."""
    weights: np.ndarray
    """Each star's inverse variance in ln σ, or 0 if it is not used."""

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
        weights = np.zeros(len(stars))
        weights[used] = _weights(stars[used], with_flux[used])
        if with_flux.size > at_stars.size and grows_with_flux(
            stars[used], with_flux[used], weights[used]
        ):
            return cls(degree, with_flux, np.pad(to_regions, [(0, 0), (0, 0), (0, 1)]), weights)
        return cls(degree, at_stars, to_regions, weights)


def _weights(stars: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Inverse variances of STAR rows, with the scatter about these terms that bright ones show."""
    trials = 1 / (stars["snr"] ** -2 + _SNR_CAPS[:, None] ** -2)
    if len(stars) < terms.shape[1] + _LEAST_FREEDOM:
        return trials[0]
    deviances = []
    for root in np.sqrt(trials)[..., None]:
        basis, triangle = np.linalg.qr(terms * root)
        values = size_and_shear(stars) * root
        chi2 = np.sum((values - basis @ (basis.T @ values)) ** 2)
        volume = np.log(abs(triangle.diagonal()) + 1e-6).sum() - np.log(root).sum()
        deviances.append(chi2 + 6 * volume)
    return trials[np.argmax(np.array(deviances) < min(deviances) + 2)]


def grows_with_flux(stars: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the sizes or shapes of STAR rows depend on the last of these terms, their flux.

    Charge spreads, so bright stars can only be larger. Where the faint ones are, they include
    small galaxies, whose shapes show no trend of the PSF's either.
    """
    root = np.sqrt(weights)[:, None]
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
