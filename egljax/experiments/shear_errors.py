"""The errors of ``mean_shear`` and ``tangential_shear``, beside the scatter between scenes."""

from collections.abc import Iterator

import numpy as np

import egljax
from egljax import lensing, sim
from egljax.experiments.means import jackknifed
from egljax.lensing.cuts import USUAL_CUTS

_SIDE = 1024
_MIDDLE = (_SIDE - 1) / 2
_RINGS = {"min_sep": 40.0, "max_sep": 480.0, "nbins": 4}
#: The centres of a group of lenses, whose rings share most of their galaxies.
_GROUP = tuple(_MIDDLE + np.array([[0, 13, -29, 41, -8], [0, 22, 17, -35, -51]]))
#: The lens has g = 0.3 at this radius in pixels, and g falls as 1/r beyond it.
_CORE = 120


def _lens(xy: np.ndarray) -> np.ndarray:
    place = (xy - _MIDDLE) @ [1, 1j]
    g = -0.3 * np.minimum(_CORE / abs(place), 1) * place / place.conj()
    return np.stack([g.real, g.imag], -1)


def scatter_over_error(scenes: int) -> Iterator[dict[str, object]]:
    """The scatter of each figure over the root of its mean stated variance."""
    found: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}

    def keep(name: str, value: object, error: object) -> None:
        found.setdefault(name, []).append((np.asarray(value), np.asarray(error)))

    def keep_rings(name: str, rows: egljax.Calibration, centers: tuple) -> None:
        profile = lensing.tangential_shear(rows, centers, **_RINGS)  # type: ignore[arg-type]
        keep(f"{name}, tangential", profile["tangential"], profile["error"])
        keep(f"{name}, cross", profile["cross"], profile["cross_error"])

    for seed in range(scenes):
        weak, strong, lensed = (
            egljax.calibrate_image(**sim.scene(seed, _SIDE, shear=g).data, seed=seed)  # type: ignore[arg-type]
            for g in ((0.013, -0.007), (0.24, 0.18), _lens)
        )
        keep("mean shear", *weak.mean_shear())
        keep("mean shear, usual cuts", *egljax.mean_shear(weak, USUAL_CUTS))
        keep("mean shear at g = 0.3", *strong.mean_shear())
        keep_rings("rings", weak, (_MIDDLE, _MIDDLE))
        keep_rings("rings about five close centres", weak, _GROUP)
        keep_rings("rings about a lens", lensed, (_MIDDLE, _MIDDLE))
    for name, pairs in found.items():
        values, errors = np.swapaxes(pairs, 0, 1)
        squares = np.stack([(values - values.mean(0)) ** 2 * scenes / (scenes - 1), errors**2], 1)
        ratio, error = jackknifed(lambda total: np.sqrt(np.mean(total[0] / total[1])), squares)
        failed = int(np.sum(~np.isfinite(values + errors).all(1)))
        yield {"figure": f"{name:<42}", "scatter / error": f"{ratio:.3f} ± {error:.3f}"} | {
            "scenes": scenes,
            "failed": failed,
        }
