"""Picking a CCD's stars on the size-magnitude plane, and measuring their moments."""

from typing import NamedTuple

import numpy as np

from egljax.noise.covariance import aperture_factor
from egljax.noise.stamp_sky import box_sums
from egljax.psf.model import monomials, powers_up_to
from egljax.psf.moments import adaptive_moments, to_shape
from egljax.survey.extraction.sky import CleanImage
from egljax.survey.extraction.stamps import CutStamps, Segmented, cut_stamps

#: One row for each star, in pixels of its CCD. ``label`` is its segment's.
STAR = np.dtype(
    [("label", np.int32)]
    + [(name, float) for name in ("x", "y", "flux", "snr", "sigma", "e1", "e2")]
    + [(f"model_{name}", float) for name in ("sigma", "e1", "e2")]
    + [("reserved", bool), ("used", bool)]
)

STARS_PER_TERM = 4
#: The rms of the stars' fluxes over their mean, below which no growth with flux is fitted.
LEAST_FLUX_SPREAD = 0.25

_SIDES = (32, 40, 48, 64, 96)
_REACH = 6.8
_MOST_CANDIDATES = 600
#: Stars and small galaxies part best at high S/N; fainter ones serve only where those are few.
#: Each limit comes with the number of stars that is enough.
_SNR_LIMITS = ((240.0, np.inf), (120.0, np.inf), (60.0, 40), (35.0, 10), (15.0, 0))
#: So many brighter stars fix the locus, and fainter ones may raise its ln σ by only this much.
_FEWEST_TO_ANCHOR, _MOST_RISE = 2, 0.002
#: Stars' shapes scatter about their surface by less than this, beyond their noise.
_ALIKE = 0.01
#: Anything sharper or longer than this is a cosmic ray or a defect.
_SMALLEST_SIGMA, _LARGEST_E = 0.62, 0.5
_LEAST_COVERAGE = 0.85
#: No other segment may come within so many σ of a star. Those further off are masked.
_CLEAR_RADIUS = 3.5
#: Widths in ln σ: of the stellar locus in one part of a CCD, and over all of it.
_LOCUS_WIDTH, _LOCUS_RANGE = 0.05, 0.3
_LEAST_SCATTER, _MOST_SCATTER = 0.004, 0.025
_CLIP = 3.5
_ROUNDS = 12
_FEWEST_FOR_GROWTH = 8
#: Faint light is measured in about so many boxes, outside squares of this side around segments.
_EMPTY_STAMPS, _FEWEST_EMPTY, _CLEARANCE = 200, 16, 5


class StarField(NamedTuple):
    """An image in which to look for stars."""

    frame: CleanImage
    labels: np.ndarray
    objects: np.ndarray
    listed: np.ndarray | None
    """The labels of the user's own stars."""
    correlation: np.ndarray | None


class MeasuredStars(NamedTuple):
    """Candidate stars: their STAR rows, their stamps, and their centroids in those stamps."""

    rows: np.ndarray
    stamps: CutStamps
    centroid: np.ndarray
    unit: float
    """The unit of the stamps and the fluxes, in counts."""

    def take(self, which: np.ndarray | slice) -> "MeasuredStars":
        """Some of the stars."""
        stamps = CutStamps(*(part[which] for part in self.stamps))
        return MeasuredStars(self.rows[which], stamps, self.centroid[which], self.unit)


def candidates(objects: np.ndarray, listed: np.ndarray | None) -> np.ndarray:
    """The detections that may be stars: those whose labels are ``listed``, or near the locus."""
    sigma, e1, e2 = to_shape(objects["covariance"]).T
    clean = ~objects["saturated"] & ~objects["truncated"]
    if listed is not None:
        clean &= np.isin(np.arange(len(objects)) + 1, listed)
    else:
        clean &= (
            (sigma > _SMALLEST_SIGMA) & (np.hypot(e1, e2) < _LARGEST_E) & ~objects["cosmic_ray"]
        )
        clean = _on_locus(np.log(sigma), objects["snr"], clean)
    rows = np.flatnonzero(clean)
    return np.sort(rows[np.argsort(-objects["snr"][rows], kind="stable")[:_MOST_CANDIDATES]])


def _on_locus(size: np.ndarray, snr: np.ndarray, clean: np.ndarray) -> np.ndarray:
    near, locus = np.zeros_like(clean), np.inf
    for least_snr, enough in _SNR_LIMITS:
        bright = clean & (snr > least_snr)
        if bright.any():
            # Among fainter objects, the stars' pile may merge with the small galaxies'.
            locus = min(locus, _locus_size(size[bright], snr[bright], _LOCUS_WIDTH))
            offset = size - locus
            near = bright & (offset > -1.5 * _LOCUS_RANGE) & (offset < _LOCUS_RANGE)
            if np.count_nonzero(near & (offset < _LOCUS_WIDTH)) >= enough:
                break
    return near


def _locus_size(size: np.ndarray, snr: np.ndarray, width: float) -> float:
    """The smallest ln σ at which objects pile up, the bright ones counting most."""
    grid = np.arange(size.min() - width, size.max() + 2 * width, width / 5)
    density = np.exp(-0.5 * ((grid[:, None] - size) / width) ** 2) @ np.minimum(snr, 200)
    peaks = 1 + np.flatnonzero((density[1:-1] >= density[:-2]) & (density[1:-1] > density[2:]))
    # One stray makes no locus, unless the field has little else.
    least = np.clip(0.03 * density.max(), min(280, 0.5 * density.max()), None)
    return float(grid[peaks[density[peaks] >= least][0]])


def measure_stars(field: StarField, rows: np.ndarray) -> MeasuredStars:
    """Measure these detections. Those that are blended, masked or fail are left out."""
    xy, covariance = field.objects["xy"][rows], field.objects["covariance"][rows]
    guess = to_shape(covariance)
    side = np.take(
        _SIDES, np.searchsorted(_SIDES, 2 * _REACH * np.median(guess[:, 0])), mode="clip"
    )
    # Weights that follow a star's own light would make the PSF depend on its brightness.
    scene = Segmented(field.frame, field.labels)
    stamps = cut_stamps(scene, xy, covariance, rows + 1, int(side), uniform=True)
    if _have_rings(stamps, field.objects["snr"][rows], guess[:, 0]):
        apart = np.append(False, ~field.objects["companion"])
        whole = scene._replace(labels=field.labels * apart[field.labels])
        stamps = cut_stamps(whole, xy, covariance, rows + 1, int(side), uniform=True)
        stamps.coverage[~apart[rows + 1]] = 0
    # In units of the noise that a star's flux has, whatever the image's unit and correlations.
    factor = aperture_factor(field.correlation, float(np.median(guess[:, 0])))
    unit = float(np.median(stamps.sky_weight) or 1) ** -0.5 * factor
    stamps = stamps._replace(
        image=(stamps.image - _faint_light(scene) * (stamps.weight > 0)) / np.float32(unit),
        weight=(stamps.weight * (unit / factor) ** 2).astype(np.float32),
    )
    fit = adaptive_moments(stamps.image, stamps.weight, stamps.center, guess)
    stars = np.zeros(len(rows), STAR)
    stars["label"], stars["flux"], stars["snr"] = rows + 1, fit.flux, fit.snr
    stars["x"], stars["y"] = (xy + fit.centroid - stamps.center).T
    stars["sigma"], stars["e1"], stars["e2"] = fit.shape.T
    good = np.linalg.norm(fit.centroid - stamps.center, axis=-1) < guess[:, 0]
    good &= ~stamps.saturated & (stamps.coverage > _LEAST_COVERAGE)
    good &= stamps.neighbour_distance > _CLEAR_RADIUS * guess[:, 0]
    return MeasuredStars(stars, stamps, fit.centroid, unit).take(good)


def _have_rings(stamps: CutStamps, snr: np.ndarray, sigma: np.ndarray) -> bool:
    """Whether most bright stars have a companion, which is then a knot in a diffraction ring."""
    brightest = np.argsort(-snr)[: len(snr) // 4]
    crowded = stamps.neighbour_distance[brightest] < _CLEAR_RADIUS * sigma[brightest]
    return len(brightest) > 2 and bool(crowded.mean() > 2 / 3)


def _faint_light(scene: Segmented) -> np.float32:
    """The mean light that a stamp holds of objects too faint to be masked.

    The sky is measured further from them. Left in, it would widen the wings of the fainter stars.
    """
    side = 2 * _SIDES[0]
    corners = np.argwhere(np.ones(np.floor_divide(scene.labels.shape, side), bool)) * side
    means = []
    for y, x in corners[:: 1 + len(corners) // _EMPTY_STAMPS | 1]:
        box = np.s_[y : y + side, x : x + side]
        # SciPy's filter would take longer to import than all of these sums.
        free = scene.frame.good[box] & (box_sums(scene.labels[box] > 0, _CLEARANCE // 2) == 0)
        if free.mean() > 0.5:
            means.append(scene.frame.image[box][free].mean())
    return np.float32(np.median(means) if len(means) >= _FEWEST_EMPTY else 0)


def supported_degree(stars: np.ndarray, everywhere: np.ndarray, wanted: int) -> int:
    """The highest degree for which stars at these points are many and spread enough."""
    for degree in range(wanted, 0, -1):
        powers = powers_up_to(degree)
        if len(everywhere) and len(stars) >= STARS_PER_TERM * len(powers):
            terms, needed = monomials(stars, powers), monomials(everywhere, powers)
            spread = np.linalg.inv(terms.T @ terms + 1e-9 * np.eye(len(powers)))
            # On average the polynomial must be known as well as one star is.
            if np.mean(np.sum(needed @ spread * needed, -1)) < 1:
                return degree
    return 0


def flux_term(stars: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(n, 1): each one's brightness, over the mean of the ``known`` stars'.

    It is (n, 0) if those are too few or too alike to say what a star of zero flux would be.
    """
    # Unlike the flux itself, this shares none of the noise of the size.
    brightness = stars["flux"] / stars["sigma"]
    own = brightness[known]
    if len(own) < _FEWEST_FOR_GROWTH or not own.std() > LEAST_FLUX_SPREAD * own.mean():
        return np.zeros((len(stars), 0))
    return brightness[:, None] / own.mean()


def consistent(stars: np.ndarray, points: np.ndarray, degree: int, *, listed: bool) -> np.ndarray:
    """Which candidates agree in size and shape with a smooth PSF, at ``points`` on the CCD.

    In a deep image small galaxies far outnumber the faint stars. So unless the stars were
    ``listed``, fainter ones are let in only while they leave the PSF where the brighter put it.
    """
    if listed:
        return _on_surface(stars, points, degree, listed=True)[0]
    kept, count = np.zeros(len(stars), bool), 0
    for least_snr in (*(snr for snr, _ in _SNR_LIMITS[:-1]), -np.inf):
        bright = stars["snr"] > least_snr
        if bright.sum() == count:
            continue
        agreeing, residual = _on_surface(stars[bright], points[bright], degree, listed=False)
        if _are_galaxies(stars[bright], residual, kept[bright], agreeing & ~kept[bright]):
            break
        kept[bright], count = agreeing, bright.sum()
    return kept


def _are_galaxies(
    stars: np.ndarray, residual: np.ndarray, old: np.ndarray, new: np.ndarray
) -> bool:
    """Whether ``new`` members lift the surface off the ``old``, or are larger and less alike."""
    if old.sum() < _FEWEST_TO_ANCHOR or not new.any():
        return False

    def is_below(values: np.ndarray, level: float) -> bool:
        error = max(values.std(ddof=1), _LEAST_SCATTER) / len(values) ** 0.5
        return bool(np.median(values) < level - _MOST_RISE - 2 * error)

    # Where the PSF varies more than the surface can follow, the old members' shapes differ too.
    size, shapes = np.log(stars["sigma"]), np.column_stack([stars["e1"], stars["e2"]])[old]
    varies = shape_scatter(shapes - shapes.mean(0), stars["snr"][old])
    unlike = shape_scatter(residual[new, 1:], stars["snr"][new]) > max(_ALIKE, 1.5 * varies)
    return is_below(residual[old, 0], 0) or (unlike and is_below(size[old], np.median(size[new])))


def shape_scatter(residual: np.ndarray, snr: np.ndarray) -> float:
    """The rms of each component of (n, 2) residual distortions, beyond what their noise gives."""
    excess = np.nan_to_num(np.mean(residual**2, 1)) / np.log(2) - (2 / snr) ** 2
    return float(np.sqrt(max(np.median(excess), 0)))


def _on_surface(
    stars: np.ndarray, points: np.ndarray, degree: int, *, listed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Which candidates agree with a smooth PSF, and their ln σ, e1 and e2 less that PSF's.

    Unless they were ``listed`` as stars, they include galaxies, which all lie above the locus:
    the search starts from the lower envelope of the sizes, and judges the scatter from below.
    """
    values = np.stack([np.log(stars["sigma"]), stars["e1"], stars["e2"]], -1)
    noise = np.array([1.0, 2.0, 2.0]) / stars["snr"][:, None]
    kept = np.ones(len(stars), bool)
    if not listed:
        size = values[:, 0] - _lower_envelope(values[:, 0], points)
        offset = size - _locus_size(size, stars["snr"], _LOCUS_WIDTH / 2)
        kept = np.abs(offset) < _LOCUS_WIDTH + noise[:, 0]
    scatter = np.full(3, _MOST_SCATTER)
    residual = values - (np.median(values[kept], 0) if kept.any() else 0)
    for _ in range(_ROUNDS if kept.sum() >= 3 else 0):
        usable = supported_degree(points[kept], points[kept], max(degree, 2))
        terms = np.hstack([monomials(points, powers_up_to(usable)), flux_term(stars, kept)])
        residual = values - _robust_surface(terms, values, np.hypot(noise, scatter), kept)
        spread = np.median(np.abs(residual[kept]), 0)
        spread[0] = max(-np.quantile(residual[kept, 0], 0.25), 0)
        excess = (1.4826 * spread) ** 2 - np.median(noise[kept], 0) ** 2
        # A polynomial held to a low degree leaves real variation behind.
        least = _LEAST_SCATTER if usable >= 2 else _MOST_SCATTER / 2
        scatter = np.maximum(np.sqrt(np.maximum(excess, 0)), least * np.array([1, 2, 2]))
        scatter[0] = scatter[0] if listed else min(scatter[0], _MOST_SCATTER)
        agreeing = np.all(np.abs(residual) < _CLIP * np.hypot(noise, scatter), -1)
        if agreeing.sum() < 3:
            break
        kept = agreeing
    return kept, residual


def _lower_envelope(size: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The polynomial below which a twentieth of the sizes lie, by reweighted least squares."""
    terms = monomials(points, powers_up_to(supported_degree(points[::2], points, 2)))
    root = np.ones(len(size))
    for _ in range(30):
        envelope = terms @ np.linalg.lstsq(terms * root[:, None], size * root)[0]
        root = np.sqrt(np.where(size > envelope, 0.05, 0.95) / (np.abs(size - envelope) + 0.005))
    return envelope


def _robust_surface(
    terms: np.ndarray, values: np.ndarray, errors: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Each column's least-squares polynomial, with Cauchy weights against outliers."""
    surface = np.tile(np.median(values[kept], 0), (len(values), 1))
    for _ in range(6):
        roots = kept[:, None] / np.hypot(errors, (values - surface) / 2)
        for column, root in enumerate(roots.T):
            solution = np.linalg.lstsq(terms * root[:, None], values[:, column] * root)[0]
            surface[:, column] = terms @ solution
    return surface
