"""The PSF from a CCD's own stars: GL coefficients that are polynomials in the position.

Each region of a coadd adds a polynomial of its own. If the stars grow with their flux, that is
fitted too, and the model is that of zero flux.
"""

from typing import NamedTuple

import numpy as np

from egljax.errors import InputError
from egljax.psf.model import PolynomialPsf, RegionalPsf, powers_up_to
from egljax.survey.extraction.borders import RegionMap
from egljax.survey.extraction.star_basis import (
    FEWEST_PAST_NYQUIST,
    choose_basis,
    misfits,
    normal_equations,
    solve,
)
from egljax.survey.extraction.star_sample import StarSample
from egljax.survey.extraction.star_terms import StarTerms, modelled_regions
from egljax.survey.extraction.star_wings import Wings
from egljax.survey.extraction.stars import STARS_PER_TERM, StarField, shape_scatter
from egljax.survey.settings import SurveySettings

_UNDERSAMPLED_SIGMA = 1.25
_SIDES = (32, 48, 64, 96, 128, 192)
#: Shapes that scatter about the model by more than this, beyond their noise, are not a PSF's.
_MOST_SHAPE_SCATTER, _MOST_SCATTER_OF_A_FEW = 0.04, 0.025


class StarPsf(NamedTuple):
    """What an image's stars give."""

    model: PolynomialPsf | RegionalPsf
    stars: np.ndarray
    """STAR rows. The model beside each star is that of its own region and flux."""
    regions: RegionMap | None
    """Where the model holds, if the PSF jumps."""
    notes: list[str]


def psf_from_stars(field: StarField, settings: SurveySettings, *, strict: bool = False) -> StarPsf:
    """Pick the stars and fit them. If ``strict``, stars that look like galaxies are refused."""
    sample = StarSample.of(field, settings.psf_degree)
    if sample is None:
        cause = "no star was found"
        if field.listed is not None:
            cause = f"of {len(field.listed)} listed stars, none is usable"
        raise InputError(f"{cause} for the PSF; give --psf FILE, --stars FILE or --psf none")
    found, regions, shape = sample.found, sample.regions, field.labels.shape
    stars, reserved = found.rows, sample.reserved(settings.reserve)
    modelled = modelled_regions(sample, regions.is_star & ~reserved)
    stars["reserved"] = reserved & modelled[regions.labels]
    used = regions.is_star & ~reserved & modelled[regions.labels]
    zero = scale = np.array(shape[::-1]) / 2
    places, region_map = [field.objects["xy"]], None
    if regions.total > 1:
        region_map, cells, cell = RegionMap.of(regions, sample.xy, shape, modelled).in_cells()
        places = [region_map.places(label) for label in range(regions.total)]

    basis = choose_basis(stars[used])
    normal = normal_equations(found, basis)
    for _ in range(3):
        stars["used"] = used
        terms = StarTerms.of(sample, used, [xy / scale - 1 for xy in places], settings.psf_degree)
        coefficients = solve(normal, terms.at_stars, terms.weights)
        used = used & ~misfits(normal, terms.at_stars @ coefficients, stars["snr"], used)
        if np.array_equal(used, stars["used"]):
            break
    notes = _note_few_stars(int(stars["used"].sum()), terms.degree, settings.psf_degree)
    at_stars = terms.at_stars @ coefficients * stars["flux"][:, None]
    cores = basis.drawn(at_stars, found.centroid, found.stamps.image.shape[-1])
    sample.measure_model(cores)
    wings = Wings.fit(found, cores, basis, terms.weights)

    # A model from too few stars stays on the image's pixels, where the fit flags its aliasing.
    narrow = np.median(stars["sigma"]) < _UNDERSAMPLED_SIGMA
    oversampling = 2.0 if narrow and stars["used"].sum() >= FEWEST_PAST_NYQUIST else 1.0
    reach = oversampling * max(basis.reach, wings.wide.reach)
    side = int(np.take(_SIDES, np.searchsorted(_SIDES, round(2 * reach)), mode="clip"))
    images = terms.to_regions @ coefficients @ basis.on_grid(side, oversampling)
    images[:, 0] += wings.image(side, oversampling)
    images = images.reshape(regions.total, -1, side, side)
    notes += _note_scatter(
        stars[regions.is_star & (stars["used"] | stars["reserved"])],
        refuse=strict and field.listed is None,
    )
    stars["flux"] *= found.unit
    form = powers_up_to(terms.degree), zero, scale, oversampling
    if region_map is None:
        return StarPsf(PolynomialPsf(images[0], *form), stars, None, notes)
    return StarPsf(RegionalPsf(images, *form, cells, cell), stars, region_map, notes)


def _note_scatter(stars: np.ndarray, *, refuse: bool) -> list[str]:
    """Say if the stars may be galaxies, or else ``refuse`` them. A few must agree more closely."""
    residual = np.column_stack([stars[name] - stars[f"model_{name}"] for name in ("e1", "e2")])
    scatter = shape_scatter(residual, stars["snr"])
    if few := refuse and len(stars) < STARS_PER_TERM:
        scatter = max(map(shape_scatter, residual[:, None], stars["snr"][:, None]))
    cause = (
        f"the stars' shapes scatter by {scatter:.2f} about the PSF model, so they may be galaxies"
    )
    if few and len(stars) == 1:
        cause = "only one star was found, and it may be a galaxy"
    elif scatter <= (_MOST_SCATTER_OF_A_FEW if few else _MOST_SHAPE_SCATTER):
        return []
    note = f"{cause}; give --stars FILE or --psf FILE"
    if refuse:
        raise InputError(note)
    return [note]


def _note_few_stars(count: int, degree: int, wanted: int) -> list[str]:
    stars = "1 star" if count == 1 else f"{count} stars"
    if count < STARS_PER_TERM:
        return [
            f"the PSF rests on only {stars}, which may not be true stars, and is taken as "
            "constant; for lensing, give --psf FILE"
        ]
    if degree < wanted:
        return [f"{stars} cannot fix a PSF of degree {wanted}, so it is lowered to {degree}"]
    return []
