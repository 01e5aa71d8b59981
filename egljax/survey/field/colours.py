"""Giving each object of a batch the PSFs of its own colour."""

from collections.abc import Sequence

import numpy as np

from egljax.cleaning.colour_terms import from_models
from egljax.cleaning.colour_trends import ChromaticPsfs, from_stars
from egljax.cleaning.deconvolved import Deconvolved, Window
from egljax.cleaning.matching import counterparts
from egljax.cleaning.psf_changes import STAR_LIGHT, mean_places, with_shifts
from egljax.noise.covariance import aperture_factor
from egljax.survey.exposure import Exposure
from egljax.survey.field.references import LinedUp, carried


def recolour(
    stamps: Sequence[np.ndarray],
    views: Sequence[Exposure],
    lineup: Sequence[LinedUp],
    bands: tuple[str, ...],
) -> None:
    """Change the PSFs of lists of CUTOUT rows in place, by the colours that the first list shows.

    ``views`` holds the exposures that the rows refer to, which are among the ``lineup``.
    """
    if (chromatic := _chromatic_psfs(lineup, bands)) is None:
        return
    places = {one.exposure.chip.key: k for k, one in enumerate(lineup)}
    trends = [chromatic.trends[places[view.chip.key]] for view in views]
    scales = [view.chip.ccd.pixel_scale or 1 for view in views]
    # In one window on the sky, a galaxy's colour does not depend on the seeing.
    sigma = max(trend.changes.sigma * scale for trend, scale in zip(trends, scales, strict=True))
    targets, cutouts = np.unique(stamps[0]["target"]), stamps[0]
    each = np.full((2, len(targets), len(views)), np.nan)
    for k, (view, scale) in enumerate(zip(views, scales, strict=True)):
        rows = cutouts[(cutouts["view"] == k) & cutouts["usable"]]
        if len(rows):
            found = _fluxes(rows, view, Window(sigma / scale))
            each[:, np.searchsorted(targets, rows["target"]), k] = found
    flux, error = _by_band(each[0], each[1], views, bands)
    (colours,) = chromatic.locus.colours(flux[None], error, np.ones(len(flux)))

    for cutouts in stamps:
        for k, (view, trend) in enumerate(zip(views, trends, strict=True)):
            if len(own := np.flatnonzero(cutouts["view"] == k)) and view.psf is not None:
                colour = colours[np.searchsorted(targets, cutouts["target"][own])]
                psfs = trend.applied(
                    np.array([*cutouts["psf"][own]]), view.psf.oversampling, colour
                )
                cutouts["psf"][own] = np.fromiter(psfs, object, len(psfs))


def _chromatic_psfs(lineup: Sequence[LinedUp], bands: tuple[str, ...]) -> ChromaticPsfs | None:
    """The trends that the PSFs' files state, or else that the stars show; None with neither."""
    exposures, references = [one.exposure for one in lineup], [one.references for one in lineup]
    ccds, psfs = [one.chip.ccd for one in exposures], [one.psf for one in exposures if one.psf]
    if len({ccd.band for ccd in ccds}) < 2 or not (bands and psfs and all(references)):
        return None

    def stated(*, guess: bool) -> ChromaticPsfs | None:
        if any(ccd.zero_point is None for ccd in ccds):
            return None
        return from_models(psfs, [ccd.shape for ccd in ccds], bands, guess=guess)

    return stated(guess=False) or _from_stars(lineup, bands) or stated(guess=True)


def _from_stars(lineup: Sequence[LinedUp], bands: tuple[str, ...]) -> ChromaticPsfs | None:
    first, xy, found, changes = lineup[0].exposure.chip.ccd, np.zeros((0, 2)), [], []
    for exposure, offset, references in lineup:
        if references is None or references.changes is None:
            return None
        own = carried(references.stars["xy"], exposure.chip.ccd, first)
        seen = np.isfinite(own).all(1)
        own = offset.on_grid(own[seen])
        rows = counterparts(own, xy)
        new = rows < 0
        rows[new], xy = len(xy) + np.arange(new.sum()), np.vstack([xy, own[new]])
        found.append((rows, own, references.stars[seen]))
        changes.append(references.changes)
    stars = np.full((len(xy), len(lineup)), np.nan, STAR_LIGHT)
    places = np.full((*stars.shape, 2), np.nan)
    for k, (rows, own, _) in enumerate(found):
        places[rows, k] = own
    xy = mean_places(places)
    for k, ((exposure, offset, _), (rows, _, light)) in enumerate(zip(lineup, found, strict=True)):
        expected = carried(xy[rows] + offset.at(xy[rows]), first, exposure.chip.ccd)
        stars[rows, k] = with_shifts(light, changes[k], expected)
    exposures = [one.exposure for one in lineup]
    return from_stars(stars, changes, *_by_band(stars["flux"], stars["error"], exposures, bands))


def _by_band(
    flux: np.ndarray, error: np.ndarray, exposures: Sequence[Exposure], bands: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """(n, exposures) counts and errors as (n, bands) fluxes and errors; NaN where there is none."""
    scale = np.array([one.chip.scale for one in exposures])
    member = np.array([[one.chip.ccd.band == band for band in bands] for one in exposures], float)
    with np.errstate(all="ignore"):
        weight = np.where(np.isfinite(flux), (scale / error) ** 2, 0)
        total = weight @ member
        return np.nan_to_num(weight * flux / scale) @ member / total, total**-0.5


def _fluxes(cutouts: np.ndarray, exposure: Exposure, window: Window) -> np.ndarray:
    """(2, n): the counts in a deconvolved window of one exposure's CUTOUT rows, and their error."""
    assert exposure.psf is not None
    side, middles = window.side, np.rint(cutouts["center"]).astype(int)
    unit = float(np.median(cutouts["sky_weight"])) ** -0.5
    counts = np.zeros((len(cutouts), side, side), np.float32)
    for stamp, image, (x, y) in zip(counts, cutouts["image"], middles - side // 2, strict=True):
        part = image[max(y, 0) : y + side, max(x, 0) : x + side]
        stamp[max(-y, 0) :, max(-x, 0) :][: len(part), : part.shape[1]] = part / unit
    rms = cutouts["sky_weight"] ** -0.5 / unit
    rms *= aperture_factor(exposure.found.correlation, exposure.seeing)
    transfer = window.transfer(np.array([*cutouts["psf"]]), exposure.psf.oversampling, np.zeros(2))
    noise = np.broadcast_to(rms[:, None, None], counts.shape)
    stamps = Deconvolved.of(counts, noise, transfer, window)
    return unit * np.array(stamps.centred(cutouts["center"] - middles).flux(), float)
