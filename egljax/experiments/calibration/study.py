"""``egljax bench calibration``: sums over draws of the noise for each galaxy, and their biases."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from egljax.calibration.means import ShearSums
from egljax.experiments.calibration.cases import CASES, Case, Drawn, draw, observe
from egljax.experiments.calibration.methods import METHODS, MethodShapes
from egljax.experiments.harness import Row, Run
from egljax.experiments.means import Mean, m_and_c

_FEWEST_GALAXIES = 10
#: Up to this shear, ``mean_shear`` is linear on noisy rows.
_WEAK = 0.02
#: Pairs of least S/N and least size. Where there are several, their samples are pooled: each
#: is a hard cut, and together they count far more objects near an edge than one does.
CUTS = {
    "pooled": list(zip(np.linspace(8, 12, 24), np.linspace(0.1, 0.7, 24), strict=True)),
    "S/N > 10, size > 0.5": [(10, 0.5)],
    "S/N > 15": [(15, -np.inf)],
    "size > 1": [(-np.inf, 1)],
    "none": [(-np.inf, -np.inf)],
}


class GalaxySums(NamedTuple):
    """One method's sums. The axes of the arrays begin (cut, sign of g, galaxy)."""

    shape: np.ndarray
    response: np.ndarray
    square: np.ndarray
    stamps: Any
    failed: Any
    seconds: Any

    @classmethod
    def of(cls, measured: MethodShapes, shares: np.ndarray) -> "GalaxySums":
        """The sums of one batch."""
        sums, galaxies = [], len(shares)
        for pairs in CUTS.values():
            terms = [measured.terms(*pair) for pair in pairs]
            shape, response = (np.mean([term[k] for term in terms], 0) for k in range(2))
            parts = (shape, response, np.mean(shape**2, 1))
            by_galaxy = (part.reshape(2, 2, galaxies, *part.shape[1:]) for part in parts)
            sums.append([np.einsum("stg...,g->sg...", part, shares) for part in by_galaxy])
        shapes, responses, squares = map(np.stack, zip(*sums, strict=True))
        return cls(shapes, responses, squares, 4 * galaxies, measured.failed, measured.seconds)

    def figures(self, cut: str, case: Case) -> Row:
        """m, c, and the error in shear times the root of the number of stamps; then the counts.

        Their errors come from the scatter between galaxies.
        """
        shape, response, square = (sums[list(CUTS).index(cut)] for sums in self[:3])
        plus, minus = map(_shear, shape, response, [case] * 2)
        m, c = m_and_c(plus, minus, case.shear * np.eye(2)[case.component])

        # The noise is over the true response, so that a method is not flattered by its own m.
        scatter, slope, gain = square.sum(0), np.einsum("sgii->g", response) / 2, m + 1
        noise = np.sqrt(self.stamps * scatter.sum()) / slope.sum() / gain.value
        shares = scatter / scatter.sum() / 2 - slope / slope.sum() - gain.deviations / gain.value
        means = (m, c, Mean(noise, noise * (shares - shares.mean())))

        found = [each for mean in means for each in mean.estimates()]
        counts = {"stamps": int(self.stamps), "failed": int(self.failed)}
        time = {"microseconds": float(1e6 * self.seconds / self.stamps)}
        return dict(zip(("m", "c1", "c2", "noise"), found, strict=True)) | counts | time


def _shear(shape: np.ndarray, response: np.ndarray, case: Case) -> Mean:
    sums = np.hstack([shape, response.reshape(-1, 4)])
    g, slopes = ShearSums.of_total(sums.sum(0), linear=case.shear <= _WEAK).solution()
    return Mean(g, sums @ slopes.T)


def biases(run: Run) -> Iterator[Row]:
    """m, c, the shear noise and the time, by case, method and cut; also in calibration.ecsv."""
    rows = (
        {"case": name, "method": method, "cuts": cut.ljust(20)} | sums.figures(cut, case)
        for name, case in run.chosen(CASES).items()
        for method, sums in _measure(run, name, case).items()
        for cut in CUTS
    )
    return run.with_table("calibration", rows)


def _measure(run: Run, name: str, case: Case) -> dict[str, GalaxySums]:
    """Each method's sums. The methods take turns, so that the machine's load falls on all alike."""
    galaxies = max(_FEWEST_GALAXIES, round(case.galaxies * min(1, math.sqrt(run.scale))))
    drawing = (case.exposures, case.component, case.shear, case.side, case.radius)
    drawn = Drawn(*run.saved("stamps", (drawing, galaxies), lambda: draw(case, galaxies)))
    stamps = {"calibrate": case.stamps} | dict(case.peers)
    rounds = {method: math.ceil(run.scale * n / 4 / galaxies) for method, n in stamps.items()}
    settings = (case._replace(stamps=0, peers=()), galaxies, list(CUTS))
    with ExitStack() as stack:
        totals = {
            m: stack.enter_context(run.running_total(f"{name}-{m}", *settings)) for m in rounds
        }
        left = {method: range(totals[method].rounds, rounds[method]) for method in rounds}
        for number in sorted(set().union(*left.values())):
            batch = observe(case, drawn, number)
            for method in (method for method in left if number in left[method]):
                if number == left[method].start:  # so that compiling is not timed
                    METHODS[method](case, drawn, batch)
                totals[method].add(GalaxySums.of(METHODS[method](case, drawn, batch), batch.shares))
    return {method: GalaxySums(*total.sums) for method, total in totals.items()}
