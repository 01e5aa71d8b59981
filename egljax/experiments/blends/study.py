"""``egljax bench blends``: the sums kept of each catalogue, and the figures that follow."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from egljax.calibration.means import Terms
from egljax.experiments.blends.cases import CASES, BlendCase, clean_pair
from egljax.experiments.blends.methods import METHODS, Data
from egljax.experiments.blends.noise import noise_pair
from egljax.experiments.blends.scenes import SIDE, Conditions
from egljax.experiments.harness import Row, Run, note
from egljax.experiments.means import jackknife
from egljax.experiments.peers import metadetect

_FEWEST_SCENES = 2
#: Rows count if they lie within this many pixels of the middle before the shear, so that the same
#: galaxies do at +g and at −g.
_HALF_SIDE = 470
#: Errors are compared with the scatter between this many squares along each axis.
_SQUARES = 4
#: The shape noise by which an effective number of galaxies is defined.
_SHAPE_NOISE = 0.26


class PairSums(NamedTuple):
    """Each member is a sum over catalogues, and may have scenes on a new first axis."""

    pairs: np.ndarray
    rows: np.ndarray
    failed: np.ndarray
    """Rows with no weight: for egljax, those at a mask."""
    odd: np.ndarray
    """The weighted shapes, times the shear's sign."""
    even: np.ndarray
    """The weighted shapes."""
    response: np.ndarray
    squares: np.ndarray
    """The variance of the summed shapes that ``mean_shear`` would state."""
    scatter: np.ndarray
    """The variance of the summed shapes, from the scatter between squares of the image."""

    @classmethod
    def of(
        cls, terms: Terms, xy: np.ndarray, ok: np.ndarray, sky: Conditions, sign: int
    ) -> "PairSums":
        """The sums of one catalogue, which is half of a pair."""
        before = (xy - (SIDE - 1) / 2) @ np.linalg.inv(sky.lens(sign)).T
        inside = (abs(before) < _HALF_SIDE).all(1)
        shape, response, kept = (values[inside] for values in terms)
        # With a response of 1 for each row, the noise is that of the shapes alone.
        alone = Terms(shape, kept[:, None, None] * np.eye(2), kept)
        mean, error = alone.solve(xy[inside])
        square = ((before[inside] / _HALF_SIDE + 1) / 2 * _SQUARES).astype(int) @ [1, _SQUARES]
        deviations = (shape - kept[:, None] * mean).T
        by_square = np.array([np.bincount(square, values) for values in deviations])
        scatter = np.mean(np.sum(by_square**2, 1)) / (1 - _SQUARES**-2)
        counts = 0.5, kept.sum(), np.sum(~ok[inside])
        sums = sign * shape.sum(0), shape.sum(0), response.sum(0)
        return cls(*map(np.asarray, (*counts, *sums, np.mean(error**2) * kept.sum() ** 2, scatter)))

    def figures(self, sky: Conditions) -> Row:
        """The counts, m, c and n_eff, from members that have scenes on their first axis."""
        along, shear = int(np.argmax(np.abs(sky.shear))), max(sky.shear, key=abs)
        area = (2 * _HALF_SIDE * sky.pixel / 60) ** 2

        def of_total(*sums: np.ndarray) -> list[float]:
            t = PairSums(*sums)
            signal = t.odd[along] / shear
            n_eff = (_SHAPE_NOISE * signal) ** 2 / (t.squares * 2 * t.pairs * area)
            m, c = signal / t.response[along, along] - 1, t.even / np.diag(t.response)
            return [m, *c, n_eff, np.sqrt(t.scatter / t.squares)]

        counts = {name: int(getattr(self, name).sum()) for name in ("pairs", "rows", "failed")}
        names = ("m", "c1", "c2", "n_eff", "scatter_over_error")
        return counts | dict(zip(names, jackknife(of_total, *self), strict=True))


def biases(run: Run) -> Iterator[Row]:
    """m, c and the effective number of galaxies, for each case and cut; also in blends.ecsv."""
    return run.with_table("blends", _rows(run))


def _rows(run: Run) -> Iterator[Row]:
    for name, full in run.chosen(CASES).items():
        if full.method == "metadetect" and not run.cases and not metadetect.is_installed():
            note("metadetect is left out: it is not installed. It comes from conda-forge")
            continue
        # Drawing is slow, so a small run has fewer scenes as well as fewer rounds.
        pairs = run.scale * full.rounds * len(full.scenes)
        case = replace(full, scenes=full.scenes[: max(_FEWEST_SCENES, math.ceil(pairs))])
        cuts = [cut for cut, _ in case.cuts]
        with run.running_total(name, replace(case, rounds=0, cuts=()), cuts) as total:
            for number in range(total.rounds, math.ceil(pairs / len(case.scenes))):
                total.add(_round(run, case, number))
        for k, cut in enumerate(cuts):
            figures = PairSums(*(values[:, k] for values in total.sums)).figures(case.sky)
            yield {"case": name.ljust(15), "method": case.method, "cuts": cut} | figures


def _round(run: Run, case: BlendCase, number: int) -> list[np.ndarray]:
    """The members of ``PairSums`` with the axes (scenes, cuts), for one draw of the noise."""
    sky, turns, each = case.sky, (False, True)[: 1 + case.turned], []
    psfs = [sky.psf_image(band) for band in range(len(sky.fwhms))]
    for turned in turns:
        random = np.random.default_rng([number, 3])
        noise = noise_pair(case, number, mirrored=case.method == "calibrate_image", turned=turned)
        for scene in case.scenes:
            clean = clean_pair(run, case, scene, turned, number)
            pair = zip((1, -1), clean.images, clean.weights(case, random), *noise, strict=True)
            for sign, image, weight, data, draw in pair:
                found = METHODS[case.method](case, Data(image + data, weight, draw, psfs))
                terms = (found.pooled(cut) for _, cut in case.cuts)
                each += [PairSums.of(t, found.xy, found.ok, sky, sign) for t in terms]
    axes = (len(turns), len(case.scenes), 2, len(case.cuts))
    members = map(np.stack, zip(*each, strict=True))
    return [values.reshape(*axes, *values.shape[1:]).sum((0, 2)) for values in members]
