"""The PSF from a CCD's own stars: GL coefficients that are polynomials in the position.

The polynomials are fitted to all stars at once, each star weighted by its full α. That is the
least-squares interpolation of the stars' own coefficients, but it still works where one star
alone, masked or undersampled, leaves some of them open.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite import hermvander

from egljax.basis.hermite import powers
from egljax.data.psf_model import PolynomialPsf, monomials, powers_up_to
from egljax.errors import InputError, InputWarning
from egljax.survey.settings import Settings
from egljax.survey.sky import Frame
from egljax.survey.stars import (
    STARS_PER_TERM,
    Measured,
    candidates,
    consistent,
    measure_stars,
    native_fit,
    supported_degree,
)

#: The order for at least this summed S/N. High orders follow the wings.
_ORDERS = ((500.0, 12), (150.0, 8), (0.0, 4))
#: A basis wider than the star reaches further into its wings.
_BASIS_STRETCH = 1.25
#: No star counts for more than one of this S/N.
_SNR_CAP = 300.0
_FEWEST_TO_RESERVE = 10
_UNDERSAMPLED_SIGMA = 1.25
_SIDES = (32, 48, 64, 96, 128, 192)
_RIDGE = 1e-6
#: A star is dropped if the model misses more than this share of it, beyond its noise.
_MISFIT = 0.03
_STARS_AT_ONCE = 64
#: Shapes that scatter about the model by more than this, beyond their noise, are not a PSF's.
_MOST_SHAPE_SCATTER = 0.04


class _Basis(NamedTuple):
    """The round GL basis in its Cartesian form. In NumPy, as every CCD has its own star count."""

    order: int
    sigma: float

    def at(self, center: np.ndarray, side: int, step: float = 1.0) -> np.ndarray:
        """(n, side², functions) on square grids, around (n, 2) centres given in samples."""
        u = (np.arange(side) - center[..., None]) * (step / self.sigma)
        norms = [math.sqrt(2.0**n * math.factorial(n)) for n in range(self.order + 1)]
        along = hermvander(u, self.order) / norms * np.exp(-(u**2) / 2)[..., None]
        along = (along / (math.sqrt(2 * math.pi) * self.sigma)).astype(np.float32)
        a, b = powers(self.order)
        products = along[:, 0, None, :, :][..., a] * along[:, 1, :, None, :][..., b]
        return products.reshape(len(center), side**2, -1)


class _Normal(NamedTuple):
    """Each star's linear fit, for unit flux and unit S/N."""

    alpha: np.ndarray
    beta: np.ndarray
    square: np.ndarray
    pixels: np.ndarray


def psf_from_stars(
    frame: Frame,
    labels: np.ndarray,
    objects: np.ndarray,
    listed: np.ndarray | None,
    settings: Settings,
    name: str,
) -> tuple[PolynomialPsf, np.ndarray]:
    """The model, and the STAR rows. ``listed`` holds the labels of the user's own stars."""
    zero = scale = np.array(labels.shape[::-1]) / 2
    rows = candidates(objects, listed)
    found = measure_stars(frame, labels, objects, rows) if len(rows) else None
    if found is None or not len(found.rows):
        cause = (
            "no star was found"
            if listed is None
            else f"of {len(listed)} listed stars, none is usable"
        )
        raise InputError(
            f"{name}: {cause} for the PSF; give --psf FILE, --stars FILE or --psf none"
        )
    points = (np.stack([found.rows["x"], found.rows["y"]], -1) - zero) / scale
    agreeing = consistent(found.rows, points, settings.psf_degree, listed=listed is not None)
    if listed is None:
        found, points, agreeing = found.take(agreeing), points[agreeing], agreeing[agreeing]
    stars = found.rows
    if agreeing.sum() >= _FEWEST_TO_RESERVE:
        # Evenly spaced along the CCD, and the same in every run.
        turns = np.floor(np.cumsum(agreeing) * settings.reserve + 1e-9)
        stars["reserved"] = np.diff(turns, prepend=0) > 0
    used = agreeing & ~stars["reserved"]

    basis = _choose_basis(stars[used])
    normal = _normal_equations(found, basis)
    everywhere = (objects["xy"] - zero) / scale
    for _ in range(3):
        stars["used"] = used
        degree = supported_degree(points[used], everywhere, settings.psf_degree)
        terms = monomials(points, powers_up_to(degree))
        coefficients = _solve(normal, terms, used / (stars["snr"] ** -2 + _SNR_CAP**-2))
        used = used & ~_misfits(normal, terms @ coefficients, stars["snr"], used)
        if np.array_equal(used, stars["used"]):
            break
    _warn_of_few_stars(name, int(stars["used"].sum()), degree, settings.psf_degree)

    oversampling = 2.0 if np.median(stars["sigma"]) < _UNDERSAMPLED_SIGMA else 1.0
    reach = oversampling * basis.sigma * math.sqrt(2 * basis.order + 2)
    side = int(np.take(_SIDES, np.searchsorted(_SIDES, 2 * reach), mode="clip"))
    functions = basis.at(np.full((1, 2), (side - 1) / 2), side, 1 / oversampling)[0]
    images = (coefficients @ functions.T).reshape(-1, side, side)
    _measure_model(found, basis, terms @ coefficients)
    _warn_of_scatter(name, stars[stars["used"] | stars["reserved"]])
    return PolynomialPsf(images, powers_up_to(degree), zero, scale, oversampling), stars


def _choose_basis(stars: np.ndarray) -> _Basis:
    sigma = _BASIS_STRETCH * float(np.median(stars["sigma"]))
    order = next(order for least, order in _ORDERS if np.linalg.norm(stars["snr"]) >= least)
    # Order N reaches the wavenumber √(2N+1)/σ. Only many stars, at many phases, see past Nyquist.
    wavenumber = np.pi * (1.6 if len(stars) >= 20 else 1.0)
    return _Basis(int(np.clip(((wavenumber * sigma) ** 2 - 1) // 4 * 2, 2, order)), sigma)


def _normal_equations(found: Measured, basis: _Basis) -> _Normal:
    parts = []
    for start in range(0, len(found.rows), _STARS_AT_ONCE):
        stars, stamps, centroid = found.take(slice(start, start + _STARS_AT_ONCE))
        root = np.sqrt(stamps.weight).reshape(len(stars), -1) / stars["snr"][:, None]
        data = stamps.image.reshape(len(stars), -1) * root
        design = basis.at(centroid, stamps.image.shape[-1])
        design *= (root * stars["flux"][:, None]).astype(np.float32)[..., None]
        transposed = design.swapaxes(1, 2)
        beta = (transposed @ data.astype(np.float32)[..., None])[..., 0]
        parts.append((transposed @ design, beta, np.sum(data**2, -1), np.count_nonzero(root, -1)))
    return _Normal(*map(np.concatenate, zip(*parts, strict=True)))


def _solve(normal: _Normal, terms: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(terms, functions)."""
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


def _measure_model(found: Measured, basis: _Basis, b: np.ndarray) -> None:
    """Fit the model at each star just as the star was fitted."""
    stars, stamps, centroid = found
    image = np.empty_like(stamps.image)
    scaled = (b * stars["flux"][:, None]).astype(np.float32)[..., None]
    for start in range(0, len(stars), _STARS_AT_ONCE):
        part = slice(start, start + _STARS_AT_ONCE)
        drawn = basis.at(centroid[part], image.shape[-1]) @ scaled[part]
        image[part] = drawn.reshape(image[part].shape)
    guess = np.column_stack([centroid, stars["sigma"], stars["e1"], stars["e2"]])
    fit = native_fit(image, stamps.weight, guess)
    stars["model_sigma"] = np.where(fit.ok, fit.sigma, np.nan)
    stars["model_e1"], stars["model_e2"] = np.where(fit.ok, np.asarray(fit.e).T, np.nan)


def _warn_of_scatter(name: str, stars: np.ndarray) -> None:
    squares = (stars["e1"] - stars["model_e1"]) ** 2 + (stars["e2"] - stars["model_e2"]) ** 2
    excess = np.nan_to_num(squares / 2 - (2 / stars["snr"]) ** 2)
    if (variance := np.median(excess) / np.log(2)) > _MOST_SHAPE_SCATTER**2:
        warnings.warn(
            f"{name}: the stars' shapes scatter by {np.sqrt(variance):.2f} about the PSF model, so "
            "they may be galaxies; give --stars FILE or --psf FILE",
            InputWarning,
            stacklevel=3,
        )


def _warn_of_few_stars(name: str, count: int, degree: int, wanted: int) -> None:
    stars = "1 star" if count == 1 else f"{count} stars"
    if count < STARS_PER_TERM:
        message = (
            f"the PSF rests on only {stars}, which may not be true stars, and is taken as "
            "constant; for lensing, give --psf FILE"
        )
    elif degree < wanted:
        message = f"{stars} cannot fix a PSF of degree {wanted}, so it is lowered to {degree}"
    else:
        return
    warnings.warn(f"{name}: {message}", InputWarning, stacklevel=3)
