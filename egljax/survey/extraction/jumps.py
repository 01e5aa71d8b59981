"""Finding the regions between which the PSF jumps, as a coadd's does at its exposures' edges.

Regions are added one at a time, each with the outline and the step that raise the likelihood of
the candidate stars most. Those that a smooth field explains as well are then merged again.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from egljax.psf.model import monomials, powers_up_to
from egljax.survey.extraction.friends import groups_of_friends
from egljax.survey.extraction.outlines import Outline, Outlines, Strip
from egljax.survey.extraction.star_surface import LEAST_SCATTER, SmoothRival, StarSurface, nearest
from egljax.survey.extraction.stars import flux_term, supported_degree

_FEWEST_CANDIDATES, _FEWEST_IN_A_REGION, _MOST_REGIONS = 8, 2, 12
#: The search ends once so many of its regions have turned out to have no edge.
_MOST_MERGED = 3
_LEAST_SNR = 60.0
#: A polynomial about which the stars scatter by more than this may lie across large steps.
_POOR_FIT = 0.008
#: In ln L: what a first guess must gain, what a region must, and what it must over a smooth field.
_PROMISING, _LEAST_GAIN, _LEAST_SHARPNESS = 8.0, 10.0, 5.5
_FURTHER_SHARPNESS = 3.0
#: In units of the stars' roughness, which is 0.003 or more in ln σ and in shear.
_LEAST_STEP = 2.5
#: A star joins the region of one of its neighbours if that gains this much in ln L.
_NEIGHBOURS, _DECISIVE = 6, 3.0
_SEEDS = 3
#: Ordinary galaxies have any one size and shape up to this often: within 4σ, and within 2σ.
_CHANCE_TWINS, _CHANCE_CLOSE_TWINS = 0.25, 0.1


class Regions(NamedTuple):
    """The candidates that are stars, and the regions in which they lie."""

    is_star: np.ndarray
    labels: np.ndarray
    """Each candidate's region. The first has the most stars."""
    residual: np.ndarray
    """Each candidate's ln σ and shear, less those of the stars about it."""
    is_clear: np.ndarray
    """Which are stars that would fit no other region."""
    strips: tuple[Strip, ...] = ()
    """Straight outlines that were found, which go on where there are no stars."""

    @property
    def total(self) -> int:
        """How many regions there are."""
        return int(self.labels.max()) + 1

    def take(self, which: np.ndarray) -> "Regions":
        """Some of the candidates."""
        return Regions(
            self.is_star[which],
            self.labels[which],
            self.residual[which],
            self.is_clear[which],
            self.strips,
        )


def find_regions(
    stars: np.ndarray, values: np.ndarray, points: np.ndarray, agreeing: np.ndarray, degree: int
) -> Regions:
    """The regions of candidate STAR rows, with ``values`` as ``size_and_shear`` gives them.

    ``points`` run from -1 to 1. Those ``agreeing`` are known to be stars, and are all of them if
    one polynomial of this degree holds for the whole image.
    """
    labels = np.zeros(len(stars), int)
    if agreeing.sum() < _FEWEST_IN_A_REGION or len(stars) < _FEWEST_CANDIDATES:
        return Regions(agreeing, labels, values - np.median(values[agreeing], 0), agreeing)
    # Fainter objects are too often galaxies, and are given no weight.
    bright = stars["snr"] >= min(np.min(stars["snr"][agreeing]), _LEAST_SNR)
    snr = np.where(bright, stars["snr"], 1.0)

    def fitted(labels: np.ndarray, known: np.ndarray) -> StarSurface:
        powers = powers_up_to(supported_degree(points[known], points[known], max(degree, 2)))
        smooth = np.hstack([monomials(points, powers), flux_term(stars, known)])
        surface = StarSurface(points, values, snr, smooth, labels).fitted(labels, known)
        return surface.with_scatter(known).fitted(labels, known)

    surface, outlines, known = fitted(labels, agreeing), Outlines(points), agreeing
    strips: tuple[Strip, ...] = ()
    # Among more candidates, more galaxies and blends are alike by chance.
    least = _LEAST_GAIN + 1.5 * np.log(len(stars) / _FEWEST_CANDIDATES)
    if surface.scatter > _POOR_FIT and (groups := groups_of_friends(surface)):
        trial = _relabelled(fitted(*groups), bright)
        if np.sum(trial.log_likelihood - surface.log_likelihood) > least * (len(trial.steps) - 1):
            surface, known, labels = trial, trial.is_star & bright, _merged(trial)
    for _ in range(_MOST_REGIONS):
        trials = [_refined(surface, outlines, *one) for one in _guesses(surface, outlines, known)]
        trials = [trial for trial in trials if trial[1].gain > least]
        if not trials:
            break
        surface, outline = max(trials, key=lambda trial: trial[1].gain)
        strips += outline.strips
        surface = _relabelled(surface, bright)
        surface = _relabelled(fitted(surface.labels, surface.is_star & bright), bright)
        known, labels = surface.is_star & bright, _merged(surface)
        if len(surface.steps) - len(np.unique(labels)) >= _MOST_MERGED:
            break
    if known is agreeing:
        return Regions(agreeing, labels, surface.residual, agreeing)

    # While the surface fits loosely, it lets galaxies in.
    known &= agreeing | replace(surface, scatter=surface.roughness).is_star
    counts = np.bincount(labels, known)
    labels = np.argsort(np.argsort(-counts, kind="stable"))[labels]
    labels[labels >= np.count_nonzero(counts)] = 0
    others = [surface.log_likelihood_of(surface.offsets - step) for step in surface.steps]
    merged_into = labels[[np.argmax(surface.labels == k) for k in range(len(others))]]
    best_other = np.max(others, 0, where=merged_into[:, None] != labels, initial=-np.inf)
    clear = known & (surface.log_likelihood > best_other + _DECISIVE)
    return Regions(known, labels, surface.residual, clear, strips)


def _guesses(
    surface: StarSurface, outlines: Outlines, known: np.ndarray
) -> Iterator[tuple[Outline, np.ndarray]]:
    """Promising outlines, each with the candidates to which it is first fitted."""
    outline = outlines.best_step(surface.terms, surface.values, known / np.sqrt(surface.variance))
    if outline.gain > _PROMISING:
        yield outline, known
        if len(surface.steps) > 1:
            # The new region takes the place of any old ones in it, so either side may be right.
            yield outline._replace(inside=~outline.inside), known

    # Any candidate's offset may be a region's, if its neighbours or other outliers share it.
    offsets, now = surface.offsets, surface.log_likelihood
    near = nearest(surface.points, surface.snr > 1, _NEIGHBOURS)
    local = np.sum(surface.log_likelihood_of(offsets[near] - offsets[:, None], near) - now[near], 1)
    odd, shared = np.flatnonzero(~surface.is_star), np.zeros(len(now))
    gains = surface.log_likelihood_of(offsets[odd] - offsets[odd, None], odd) - now[odd]
    shared[odd] = np.sum(gains * surface.agree(offsets - offsets[odd, None])[:, odd], 1) / 2
    for score in (local, shared):
        for _ in range(_SEEDS):
            if score[seed := score.argmax()] < _PROMISING / 2:
                break
            twins = surface.agree(offsets - offsets[seed])
            score[twins] = 0
            outline = outlines.best(surface.log_likelihood_of(offsets - offsets[seed]) - now)
            if outline.gain > _PROMISING:
                yield outline, np.where(outline.inside, twins, surface.is_star)


def _refined(
    old: StarSurface, outlines: Outlines, outline: Outline, start: np.ndarray
) -> tuple[StarSurface, Outline]:
    """The surface with one more region, whose step and outline are fitted in turn."""
    for turn in range(3):
        new = old.fitted(np.where(outline.inside, len(old.steps), old.labels), start)
        if len(new.steps) <= len(old.steps):
            return old, outline._replace(gain=0.0)
        outside = new.log_likelihood_of(new.offsets - new.steps[old.labels])
        better = outlines.best(new.log_likelihood_of(new.offsets - new.steps[-1]) - outside)
        if turn == 2 or np.array_equal(better.inside, outline.inside):
            break
        outline, start = better, new.is_star
    members = outline.inside & new.is_star & (new.snr > 1)
    step = np.linalg.norm(new.steps[-1] - new.steps[old.labels[members]], axis=-1)
    if np.count_nonzero(step > _LEAST_STEP * old.roughness) < _FEWEST_IN_A_REGION:
        return old, outline._replace(gain=0.0)
    twins = np.log(_share_of_twins(new, ~outline.inside) + 1e-30) + new.log_density(new.residual)
    before = np.where(members, np.logaddexp(old.log_likelihood, twins), old.log_likelihood)
    # The step is free, so it would fit any one object.
    gains = new.log_likelihood - before
    gain = float(gains.sum() - gains[members].max()) - better.penalty
    return new, outline._replace(gain=gain, strips=better.strips, penalty=better.penalty)


def _share_of_twins(surface: StarSurface, outside: np.ndarray) -> float:
    """For each star ``outside`` the last region, how many galaxies there look like its stars.

    Twins that keep together are no galaxies, but another region with the same PSF.
    """
    stars = outside & surface.is_star & (surface.snr > 1)
    twins = outside & ~surface.is_star & surface.agree(surface.offsets - surface.steps[-1])
    share = twins.sum() / max(twins.sum() + stars.sum(), 1)
    close = twins & surface.agree(2 * (surface.offsets - surface.steps[-1]))
    if share in (0, 1) or (
        share < _CHANCE_TWINS and close.sum() < _CHANCE_CLOSE_TWINS * stars.sum()
    ):
        return float(share == 1)
    together = twins[nearest(surface.points, stars | twins, 3)[twins]]
    error = np.sqrt(2 * share * (1 - share) / together.size)
    return 0.0 if together.mean() > share + 4 * error else share / (1 - share)


def _relabelled(surface: StarSurface, bright: np.ndarray) -> StarSurface:
    """Let the regions grow from star to star, into outlines of any kind."""
    for _ in range(8):
        stars = surface.is_star & bright
        offered = surface.labels[nearest(surface.points, stars, _NEIGHBOURS)].T
        residual = surface.offsets - surface.steps[offered]
        gains = (surface.log_likelihood_of(residual) - surface.log_likelihood) * surface.agree(
            residual
        )
        moved = gains.max(0) > _DECISIVE
        labels = np.where(moved, offered[gains.argmax(0), np.arange(len(stars))], surface.labels)
        if not moved.any():
            break
        surface = surface.fitted(labels, stars | moved)
    return surface


def _merged(surface: StarSurface) -> np.ndarray:
    """The labels, with regions made one where there is no sharp step between them."""
    rival, labels = SmoothRival(surface), surface.labels
    # More stars, more outlines and a rougher PSF all give more borders that look sharp by chance.
    least = _LEAST_SHARPNESS * (1 + (len(surface.steps) > 2)) + surface.is_star.sum() / 25
    least *= surface.roughness / LEAST_SCATTER
    best, most = labels, -np.inf
    while len(names := np.unique(labels)) > 1:
        # Where the PSF has one jump, it is likely to have more.
        score = rival.log_evidence(labels) - least - _FURTHER_SHARPNESS * (len(names) - 2)
        best, most = (labels, score) if score > most else (best, most)
        pairs = itertools.combinations(names, 2)
        labels = max((np.where(labels == b, a, labels) for a, b in pairs), key=rival.log_evidence)
    return best if most > rival.log_evidence(labels) else labels
