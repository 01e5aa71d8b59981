"""The sums that the study keeps of each catalogue, and the figures that follow from them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from egljax.calibration.means import Terms
from egljax.experiments.blends.scenes import SIDE, Conditions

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
    """Of the weighted shapes, times the shear's sign."""
    even: np.ndarray
    """The same without the sign."""
    response: np.ndarray
    squares: np.ndarray
    """The variance of the summed shapes that ``mean_shear`` would state."""
    scatter: np.ndarray
    """The same from the scatter between whole squares of the image."""

    @classmethod
    def of(
        cls, terms: Terms, xy: np.ndarray, ok: np.ndarray, sky: Conditions, sign: int
    ) -> "PairSums":
        """One catalogue's."""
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

    def plus(self, other: "PairSums | None") -> "PairSums":
        """The sum of the two."""
        return self if other is None else PairSums(*map(np.add, self, other))

    def figures(self, sky: Conditions) -> dict[str, float]:
        """Of a tally of scenes, with errors from leaving out one scene at a time."""
        along, shear = int(np.argmax(np.abs(sky.shear))), max(sky.shear, key=abs)
        area = (2 * _HALF_SIDE * sky.pixel / 60) ** 2

        def density(t: PairSums) -> float:
            return (_SHAPE_NOISE * t.odd[along] / shear) ** 2 / (t.squares * 2 * t.pairs * area)

        each: dict[str, Callable[[PairSums], float]] = {
            "m": lambda t: t.odd[along] / (t.response[along, along] * shear) - 1,
            "c1": lambda t: t.even[0] / t.response[0, 0],
            "c2": lambda t: t.even[1] / t.response[1, 1],
            "n_eff": density,
            "scatter_over_error": lambda t: np.sqrt(t.scatter / t.squares),
        }
        total, count = PairSums(*(values.sum(0) for values in self)), len(self.pairs)
        without = [
            PairSums(*(a - b[k] for a, b in zip(total, self, strict=True))) for k in range(count)
        ]
        found = {name: float(getattr(total, name)) for name in ("pairs", "rows", "failed")}
        for name, figure in each.items():
            found[name] = float(figure(total))
            found[f"{name}_err"] = float(np.std([*map(figure, without)]) * np.sqrt(count - 1))
        return found
