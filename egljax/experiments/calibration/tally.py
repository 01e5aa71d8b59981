"""Sums over noise draws for each galaxy, and the biases that follow, with errors from galaxies."""

import operator
from typing import NamedTuple

import numpy as np

from egljax.calibration.means import ShearSums
from egljax.experiments.calibration.cases import Case
from egljax.experiments.calibration.methods import MethodShapes
from egljax.experiments.means import Mean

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


class Tally(NamedTuple):
    """One method's sums. The axes of the arrays begin (cut, sign of g, galaxy)."""

    shape: np.ndarray
    response: np.ndarray
    square: np.ndarray
    stamps: int
    failed: int
    seconds: float

    @classmethod
    def of(cls, measured: MethodShapes, shares: np.ndarray) -> "Tally":
        """That of one batch."""
        sums, galaxies = [], len(shares)
        for pairs in CUTS.values():
            terms = [measured.terms(*pair) for pair in pairs]
            shape, response = (np.mean([term[k] for term in terms], 0) for k in range(2))
            parts = (shape, response, np.mean(shape**2, 1))
            by_galaxy = (part.reshape(2, 2, galaxies, *part.shape[1:]) for part in parts)
            sums.append([np.einsum("stg...,g->sg...", part, shares) for part in by_galaxy])
        shapes, responses, squares = map(np.stack, zip(*sums, strict=True))
        return cls(shapes, responses, squares, 4 * galaxies, measured.failed, measured.seconds)

    def plus(self, other: "Tally | None") -> "Tally":
        """The two together."""
        return self if other is None else Tally(*map(operator.add, self, other))

    def biases(self, cut: str, case: Case) -> dict[str, float]:
        """m, c, and the error in shear times the root of the number of stamps, with errors."""
        shape, response, square = (sums[list(CUTS).index(cut)] for sums in self[:3])
        plus, minus = map(_shear, shape, response, [case] * 2)
        gain = (plus - minus).along(np.eye(2)[case.component]) * (0.5 / case.shear)
        c = (plus + minus) * 0.5

        # Against the true response, so that a method is not flattered by its own m.
        scatter, slope = square.sum(0), np.einsum("sgii->g", response) / 2
        noise = np.sqrt(self.stamps * scatter.sum()) / slope.sum() / gain.value
        shares = scatter / scatter.sum() / 2 - slope / slope.sum() - gain.deviations / gain.value
        shear_noise = Mean(noise, noise * (shares - shares.mean()))

        means = {"m": Mean(gain.value - 1, gain.deviations), "noise": shear_noise}
        means |= {f"c{k + 1}": c.along(axis) for k, axis in enumerate(np.eye(2))}
        columns: dict[str, float] = {}
        for name in ("m", "c1", "c2", "noise"):
            columns |= {name: float(means[name].value), f"{name}_err": float(means[name].error)}
        return columns


def _shear(shape: np.ndarray, response: np.ndarray, case: Case) -> Mean:
    sums = np.hstack([shape, response.reshape(-1, 4)])
    g, slopes = ShearSums.of_total(sums.sum(0), linear=case.shear <= _WEAK).solution()
    return Mean(g, sums @ slopes.T)
