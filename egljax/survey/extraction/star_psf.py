"""The PSF from a CCD's own stars: GL coefficients that are polynomials in the position.

The polynomials are fitted to all stars at once, each star weighted by its full α. That is the
least-squares interpolation of the stars' own coefficients, but it still works where one star
alone, masked or undersampled, leaves some of them open.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite import hermvander

from egljax.basis.hermite import powers
from egljax.errors import InputError
from egljax.psf.model import PolynomialPsf, PsfModel, monomials, powers_up_to, resample
from egljax.psf.moments import adaptive_moments
from egljax.survey.extraction.stars import (
    STAR,
    STARS_PER_TERM,
    MeasuredStars,
    StarField,
    candidates,
    consistent,
    measure_stars,
    shape_scatter,
    supported_degree,
)
from egljax.survey.settings import SurveySettings

#: The order for at least this summed S/N. High orders follow the wings.
_ORDERS = ((500.0, 12), (150.0, 8), (0.0, 4))
#: A basis wider than the star reaches further into its wings.
_BASIS_STRETCH = 1.25
#: No star counts for more than one of this S/N.
_SNR_CAP = 300.0
_FEWEST_TO_RESERVE = 10
_UNDERSAMPLED_SIGMA = 1.25
_FEWEST_PAST_NYQUIST = 20
_SIDES = (32, 48, 64, 96, 128, 192)
_RIDGE = 1e-6
#: A star is dropped if the model misses more than this share of it, beyond its noise.
_MISFIT = 0.03
_STARS_AT_ONCE = 8
#: Shapes that scatter about the model by more than this, beyond their noise, are not a PSF's.
_MOST_SHAPE_SCATTER, _MOST_SCATTER_OF_A_FEW = 0.04, 0.025
_MOST_STELLAR_SIZE = 1.15


class _Basis(NamedTuple):
    """The round GL basis in its Cartesian form. In NumPy, as every CCD has its own star count."""

    order: int
    sigma: float

    def at(self, center: np.ndarray, side: int, step: float = 1.0) -> np.ndarray:
        """(n, functions, side²) on square grids, around (n, 2) centres given in samples."""
        (across, down), (a, b) = self._factors(center, side, step), powers(self.order)
        products = np.einsum("nfy,nfx->nfyx", down[:, b], across[:, a])
        return products.reshape(len(center), -1, side**2)

    def drawn(self, coefficients: np.ndarray, center: np.ndarray, side: int) -> np.ndarray:
        """(n, side, side): a sum of the functions around each centre."""
        (across, down), (a, b) = self._factors(center, side, 1.0), powers(self.order)
        matrix = np.zeros((len(center), self.order + 1, self.order + 1), np.float32)
        matrix[:, b, a] = coefficients
        return down.swapaxes(1, 2) @ matrix @ across

    def _factors(self, center: np.ndarray, side: int, step: float) -> np.ndarray:
        """(2, n, order + 1, side): each function is a product of one along x and one along y."""
        u = (np.arange(side) - center.T[..., None]) * (step / self.sigma)
        norms = [math.sqrt(2.0**n * math.factorial(n)) for n in range(self.order + 1)]
        along = hermvander(u, self.order) / norms * np.exp(-(u**2) / 2)[..., None]
        along = along.swapaxes(-1, -2) / (math.sqrt(2 * math.pi) * self.sigma)
        # Arithmetic on denormal numbers is slow.
        return np.where(abs(along) > 1e-9, along, 0).astype(np.float32)


class _Normal(NamedTuple):
    """Each star's linear fit, for unit flux and unit S/N."""

    alpha: np.ndarray
    beta: np.ndarray
    square: np.ndarray
    pixels: np.ndarray


def psf_from_stars(
    field: StarField, settings: SurveySettings, *, strict: bool = False
) -> tuple[PolynomialPsf, np.ndarray, list[str]]:
    """The model, the STAR rows, and what the user should know of them.

    If ``strict``, stars that look like galaxies are refused.
    """
    zero = scale = np.array(field.labels.shape[::-1]) / 2
    picked = _pick(field, settings.psf_degree)
    if picked is None:
        cause = "no star was found"
        if field.listed is not None:
            cause = f"of {len(field.listed)} listed stars, none is usable"
        raise InputError(f"{cause} for the PSF; give --psf FILE, --stars FILE or --psf none")
    found, points, agreeing = picked
    stars = found.rows
    if agreeing.sum() >= _FEWEST_TO_RESERVE:
        # Evenly spaced in flux, so that they are the same however the image is turned.
        order = np.argsort(-stars["flux"], kind="stable")
        turns = np.floor(np.cumsum(agreeing[order]) * settings.reserve + 1e-9)
        stars["reserved"][order] = np.diff(turns, prepend=0) > 0
    used = agreeing & ~stars["reserved"]

    basis = _choose_basis(stars[used])
    normal = _normal_equations(found, basis)
    everywhere = (field.objects["xy"] - zero) / scale
    for _ in range(3):
        stars["used"] = used
        degree = supported_degree(points[used], everywhere, settings.psf_degree)
        terms = monomials(points, powers_up_to(degree))
        coefficients = _solve(normal, terms, used / (stars["snr"] ** -2 + _SNR_CAP**-2))
        used = used & ~_misfits(normal, terms @ coefficients, stars["snr"], used)
        if np.array_equal(used, stars["used"]):
            break
    notes = _note_few_stars(int(stars["used"].sum()), degree, settings.psf_degree)

    # A model from too few stars stays on the image's pixels, where the fit flags its aliasing.
    narrow = np.median(stars["sigma"]) < _UNDERSAMPLED_SIGMA
    oversampling = 2.0 if narrow and stars["used"].sum() >= _FEWEST_PAST_NYQUIST else 1.0
    reach = oversampling * basis.sigma * math.sqrt(2 * basis.order + 2)
    side = int(np.take(_SIDES, np.searchsorted(_SIDES, 2 * reach), mode="clip"))
    functions = basis.at(np.full((1, 2), (side - 1) / 2), side, 1 / oversampling)[0]
    images = (coefficients @ functions).reshape(-1, side, side)
    at_stars = terms @ coefficients * stars["flux"][:, None]
    _measure_model(found, basis.drawn(at_stars, found.centroid, found.stamps.image.shape[-1]))
    notes += _note_scatter(
        stars[stars["used"] | stars["reserved"]], refuse=strict and field.listed is None
    )
    stars["flux"] *= found.unit
    return PolynomialPsf(images, powers_up_to(degree), zero, scale, oversampling), stars, notes


def stars_beside(field: StarField, psf: PsfModel) -> np.ndarray:
    """STAR rows that test a model which was made without them, so that all count as reserved."""
    picked = _pick(field, 2)
    if picked is None:
        return np.zeros(0, STAR)
    found = picked[0].take(picked[2])
    stars, side = found.rows, found.stamps.image.shape[-1]
    models, step = psf.draw(np.stack([stars["x"], stars["y"]], -1)), psf.oversampling
    centers = (np.array(psf.shape) - 1) / 2 - step * (found.centroid[:, ::-1] - (side - 1) / 2)
    drawn = np.array(
        [
            resample(model, step, (side, side), (row, column))
            for model, (row, column) in zip(models, centers, strict=True)
        ],
        np.float32,
    ).reshape(-1, side, side)
    _measure_model(found, drawn * (stars["flux"] / drawn.sum((1, 2)))[:, None, None])
    stars["flux"] *= found.unit
    stars["reserved"] = True
    # In a field without stars the smallest galaxies pile up instead, well above the PSF's size.
    is_stellar = 2 * np.sum(stars["sigma"] < _MOST_STELLAR_SIZE * stars["model_sigma"]) > len(stars)
    return stars if is_stellar or field.listed is not None else stars[:0]


def _pick(field: StarField, degree: int) -> tuple[MeasuredStars, np.ndarray, np.ndarray] | None:
    """The stars, their places from -1 to 1, and which agree with the rest; None if it has none."""
    rows = candidates(field.objects, field.listed)
    found = measure_stars(field, rows) if len(rows) else None
    if found is None or not len(found.rows):
        return None
    middle = np.array(field.labels.shape[::-1]) / 2
    points = np.stack([found.rows["x"], found.rows["y"]], -1) / middle - 1
    agreeing = consistent(found.rows, points, degree, listed=field.listed is not None)
    if field.listed is None:
        return found.take(agreeing), points[agreeing], agreeing[agreeing]
    return found, points, agreeing


def _choose_basis(stars: np.ndarray) -> _Basis:
    sigma = _BASIS_STRETCH * float(np.median(stars["sigma"]))
    order = next(order for least, order in _ORDERS if np.linalg.norm(stars["snr"]) >= least)
    # Order N reaches the wavenumber √(2N+1)/σ. Only many stars, at many phases, see past Nyquist.
    wavenumber = np.pi * (1.6 if len(stars) >= _FEWEST_PAST_NYQUIST else 1.0)
    return _Basis(int(np.clip(((wavenumber * sigma) ** 2 - 1) // 4 * 2, 2, order)), sigma)


def _normal_equations(found: MeasuredStars, basis: _Basis) -> _Normal:
    parts = []
    for start in range(0, len(found.rows), _STARS_AT_ONCE):
        stars, stamps, centroid, _ = found.take(slice(start, start + _STARS_AT_ONCE))
        root = np.sqrt(stamps.weight).reshape(len(stars), -1) / stars["snr"][:, None]
        data = stamps.image.reshape(len(stars), -1) * root
        design = basis.at(centroid, stamps.image.shape[-1])
        design *= (root * stars["flux"][:, None]).astype(np.float32)[:, None]
        beta = (design @ data.astype(np.float32)[..., None])[..., 0]
        parts.append(
            (design @ design.swapaxes(1, 2), beta, np.sum(data**2, -1), np.count_nonzero(root, -1))
        )
    return _Normal(*map(np.concatenate, zip(*parts, strict=True)))


def _solve(normal: _Normal, terms: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The coefficient (terms, functions) of each monomial in each basis function."""
    size = terms.shape[1] * normal.beta.shape[1]
    pairs = weight[:, None, None] * terms[:, :, None] * terms[:, None, :]
    alpha = np.tensordot(pairs, normal.alpha, (0, 0)).swapaxes(1, 2).reshape(size, size)
    beta = (weight[:, None] * terms).T @ normal.beta
    alpha += _RIDGE * np.trace(alpha) / size * np.eye(size)
    return np.linalg.solve(alpha, beta.ravel()).reshape(beta.shape)


def _misfits(normal: _Normal, b: np.ndarray, snr: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Stars whose moments agree with the model, but whose pixels do not: doubles, or hits."""
    explained = np.sum(b * normal.beta, -1) ** 2 / np.einsum("si,sij,sj->s", b, normal.alpha, b)
    missed = normal.square - explained
    # In units of the typical star's, in case the weights are off by a factor.
    per_pixel = missed * snr**2 / normal.pixels
    noise = np.quantile(per_pixel[used], 0.25) * normal.pixels / snr**2
    excess = missed - noise
    allowed = max(_MISFIT**2, 5 * np.median(excess[used]))
    return excess > allowed + 6 * noise * np.sqrt(2 / normal.pixels)


def _measure_model(found: MeasuredStars, image: np.ndarray) -> None:
    """Fit the model at each star just as the star was fitted."""
    stars = found.rows
    guess = np.column_stack([stars["sigma"], stars["e1"], stars["e2"]])
    fit = adaptive_moments(image, found.stamps.weight, found.centroid, guess)
    stars["model_sigma"], stars["model_e1"], stars["model_e2"] = fit.shape.T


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
