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
_ALONG = np.exp(0.6j)
#: Exponential discs: the half-light radius in pixels, and the shape g.
_GALAXIES = ((1.3, 0.0), (2.7, 0.0), (1.3, 0.25), (2.7, 0.25), (3.9, 0.4))
_TURNS, _STAMP = 36, 96
#: So large a shear shows m in few scenes.
DEEP_SHEAR = 0.3 * _ALONG
_DEEP_SIDE, _FAINTEST = 2048, 28.0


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
        g, failed = size * _ALONG, np.zeros(2, int)
        found = np.zeros((len(_GALAXIES), 2, 2))
        for galaxy, own in zip(_GALAXIES, found, strict=True):
            rings = [ring_stamps(*galaxy, sign * g) for sign in (1, -1)]
            for place, measure in enumerate((_as_stamps, _as_image)):
                results = [measure(*ring) for ring in rings]
                failed[place] += sum(len(rings[0][0]) - np.sum(each.ok) for each in results)
                plus, minus = (result.mean_shear()[0] @ [1, 1j] for result in results)
                sums = np.array([_total(result, None) for result in results])
                own[place] = ((plus - minus) / (2 * g)).real - 1, biases(sums, g, linear=True)[0]
        worst = np.take_along_axis(found, abs(found).argmax(0)[None], 0)[0]
        for name, (m, linear), count in zip(("stamps", "image"), worst, failed, strict=True):
            figures = {"m": f"{m:+.5f}", "linear": f"{linear:+.5f}", "failed": count}
            yield {"g": size, "data": name} | figures


def _as_stamps(stamps: np.ndarray, psf: np.ndarray) -> egljax.Calibration:
    return egljax.calibrate(stamps, 1.0, psf=psf, ids=1 + np.arange(len(stamps)))


def _as_image(stamps: np.ndarray, psf: np.ndarray) -> egljax.Calibration:
    return egljax.calibrate_image(np.hstack([*stamps]), 1.0, psf=psf)


def deep_scene(seed: int, side: int, g: complex) -> sim.Scene:
    """Each galaxy is sheared in its place, so it has the same neighbours at +g and at −g."""
    return sim.scene(seed, side, shear=lambda xy: 0 * xy + (g.real, g.imag), faintest=_FAINTEST)


def deep_scenes(pairs: int) -> Iterator[dict[str, object]]:
    """m at g = 0.3 on ``sim.scene``, with the true PSF and noise. Each scene is drawn at ±g."""
    cuts, rows, lost = {"none": None, "usual": usual_cuts}, 0, 0
    sums = np.zeros((len(cuts), pairs, 2, 6))
    for seed, side in np.ndindex(pairs, 2):
        scene = deep_scene(seed, _DEEP_SIDE, (-1) ** side * DEEP_SHEAR)
        result = egljax.calibrate_image(scene.image, scene.weight, psf=scene.psf, seed=seed)
        rows, lost = rows + len(result), lost + int(np.sum(~result.ok))
        sums[:, seed, side] = [_total(result, cut) for cut in cuts.values()]
    for name, each in zip(cuts, sums, strict=True):
        found = jackknifed(
            lambda total: [biases(total, linear=way)[0] for way in (False, True)], each
        )
        exact, linear = (f"{m:+.4f} ± {error:.4f}" for m, error in zip(*found, strict=True))
        yield {"cuts": name, "m": exact, "linear": linear, "rows": rows, "without weight": lost}


def biases(sums: np.ndarray, g: complex = DEEP_SHEAR, *, linear: bool = False) -> np.ndarray:
    """m, c₁ and c₂, from the summed shapes and responses at +g and at −g."""
    plus, minus = (ShearSums.of_total(total, linear=linear).solve()[0] @ [1, 1j] for total in sums)
    c = (plus + minus) / 2
    return np.array([((plus - minus) / (2 * g)).real - 1, c.real, c.imag])


def _total(result: egljax.Calibration, cut: Selection) -> np.ndarray:
    return calibrated_terms(result._columns(), cut).total()
