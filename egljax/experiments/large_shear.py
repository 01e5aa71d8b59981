"""The bias of ``mean_shear`` against the size of the shear, beside that of a linear response."""

from collections.abc import Iterator

import numpy as np

import egljax
from egljax import sim
from egljax.calibration.means import ShearSums, calibrated_terms
from egljax.calibration.selection import Selection
from egljax.errors import import_extra
from egljax.experiments.blends.cases import usual_cuts
from egljax.experiments.means import jackknifed

SHEARS = (0.02, 0.05, 0.15, 0.3, 0.5)
#: The shear's direction, along neither axis.
_ALONG = np.exp(0.7j)
#: Exponential discs: the half-light radius in pixels, and the shape g.
_GALAXIES = ((1.3, 0.0), (2.7, 0.0), (1.3, 0.25), (2.7, 0.25), (3.9, 0.4))
_TURNS, _STAMP = 36, 96
_DEEP_SHEAR, _DEEP_SIDE = 0.3, 2048


def ring_stamps(radius: float, shape: float, g: complex) -> tuple[np.ndarray, np.ndarray]:
    """One bright galaxy at evenly spaced angles under a shear, drawn by GalSim; and the PSF."""
    galsim = import_extra("galsim", "bench")
    psf = galsim.Moffat(3.2, fwhm=3.7).shear(e1=0.03, e2=-0.04)
    disc = galsim.Exponential(half_light_radius=radius, flux=1.3e6).shear(g1=shape)
    turns = _TURNS if shape else 4
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (turns, 2))
    stamps = []
    for turn, offset in enumerate(offsets):
        lensed = disc.rotate(180 * turn / turns * galsim.degrees).shear(g1=g.real, g2=g.imag)
        seen = galsim.Convolve(lensed, psf)
        stamps.append(seen.drawImage(nx=_STAMP, ny=_STAMP, scale=1, offset=offset).array)
    return np.array(stamps), psf.drawImage(nx=63, ny=63, scale=1).array


def bright_rings(shears: tuple[float, ...] = SHEARS) -> Iterator[dict[str, object]]:
    """For each shear and estimator, the m of largest size among five galaxies, from ±g."""
    for size in shears:
        biases, failed = [], np.zeros(2, int)
        for galaxy in _GALAXIES:
            found = []
            for g in (size * _ALONG, -size * _ALONG):
                stamps, psf = ring_stamps(*galaxy, g)
                results = (
                    egljax.calibrate(stamps, 1.0, psf=psf, ids=1 + np.arange(len(stamps))),
                    egljax.calibrate_image(np.hstack([*stamps]), 1.0, psf=psf),
                )
                failed += [len(stamps) - np.sum(result.ok) for result in results]
                found.append([_both_ways(_totals(result, None)) / g for result in results])
            biases.append(np.mean(found, 0).real - 1)
        worst = np.take_along_axis(np.array(biases), np.abs(biases).argmax(0)[None], 0)[0]
        for name, (m, linear), count in zip(("stamps", "image"), worst, failed, strict=True):
            yield {"g": size, "data": name, "m": f"{m:+.5f}", "linear": f"{linear:+.5f}"} | {
                "failed": count
            }


def deep_scenes(pairs: int) -> Iterator[dict[str, object]]:
    """m at g = 0.3 on ``sim.scene``, with the true PSF and noise. Each scene is drawn at ±g."""
    cuts, totals, rows, lost = {"none": None, "usual": usual_cuts}, [], 0, 0
    for seed, sign in np.ndindex(pairs, 2):
        g = (-1) ** sign * _DEEP_SHEAR * _ALONG
        # As a function, the shear leaves each galaxy in its place, among the same neighbours.
        scene = sim.scene(seed, _DEEP_SIDE, shear=lambda xy, g=g: 0 * xy + (g.real, g.imag))  # type: ignore[misc]
        result = egljax.calibrate_image(**scene.data, seed=seed)  # type: ignore[arg-type]
        rows, lost = rows + len(result), lost + int(np.sum(~result.ok))
        totals.append(
            [_totals(result, cut) * [*[(-1) ** sign] * 2, 1, 1, 1, 1] for cut in cuts.values()]
        )
    for name, each in zip(
        cuts, np.reshape(totals, (pairs, 2, -1, 6)).sum(1).swapaxes(0, 1), strict=True
    ):
        m, error = jackknifed(
            lambda total: (_both_ways(total) / (_DEEP_SHEAR * _ALONG)).real - 1, each
        )
        exact, linear = (f"{value:+.4f} ± {by:.4f}" for value, by in zip(m, error, strict=True))
        yield {"cuts": name, "m": exact, "linear": linear, "rows": rows, "without weight": lost}


def _totals(result: egljax.Calibration, cut: Selection) -> np.ndarray:
    sums = ShearSums()
    sums.add(calibrated_terms(result._columns(), cut))
    return sums.total


def _both_ways(total: np.ndarray) -> np.ndarray:
    """g1 + i g2 from the summed shapes and responses: exactly, and to first order."""
    return np.array(
        [ShearSums.of_total(total, linear=linear).solve()[0] @ [1, 1j] for linear in (False, True)]
    )
