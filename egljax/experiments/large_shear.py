"""The bias of ``mean_shear`` against the size of the shear, beside that of a linear response."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import egljax
from egljax.errors import import_extra
from egljax.experiments.harness import (
    CUTS,
    DEEP_SHEAR,
    Row,
    Run,
    bias_row,
    catalog_sums,
    pair_biases,
)
from egljax.experiments.means import jackknife, m_and_c
from egljax.experiments.shear_studies import deep_pair, with_true_noise

SHEARS = (0.02, 0.05, 0.15, 0.3, 0.5)
#: Exponential discs: the half-light radius in pixels, and the shape g.
_GALAXIES = ((1.3, 0.0), (2.7, 0.0), (1.3, 0.25), (2.7, 0.25), (3.9, 0.4))
_TURNS, _STAMP = 36, 96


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


def bright_rings(run: Run) -> Iterator[Row]:
    """For each shear and estimator, the m of largest size among five galaxies, from ±g."""
    for size in SHEARS:
        g, failed = size * DEEP_SHEAR / abs(DEEP_SHEAR), np.zeros(2, int)
        found = np.zeros((len(_GALAXIES), 2, 2))
        for galaxy, own in zip(_GALAXIES, found, strict=True):
            rings = [ring_stamps(*galaxy, sign * g) for sign in (1, -1)]
            for place, measure in enumerate((_as_stamps, _as_image)):
                results = [measure(*ring) for ring in rings]
                failed[place] += sum(len(rings[0][0]) - np.sum(each.ok) for each in results)
                plus, minus = (result.mean_shear()[0] for result in results)
                sums = np.vstack([catalog_sums(result.to_table) for result in results])
                exact = m_and_c(plus, minus, np.array([g.real, g.imag]))[0]
                own[place] = exact, pair_biases(sums, g, linear=True)[0]
        worst = np.take_along_axis(found, abs(found).argmax(0)[None], 0)[0]
        for name, (m, linear), count in zip(("stamps", "image"), worst, failed, strict=True):
            figures = {"m": f"{m:+.5f}", "linear": f"{linear:+.5f}", "failed": count}
            yield {"g": size, "data": name} | figures


def _as_stamps(stamps: np.ndarray, psf: np.ndarray) -> egljax.Calibration:
    return egljax.calibrate(stamps, 1.0, psf=psf, ids=1 + np.arange(len(stamps)))


def _as_image(stamps: np.ndarray, psf: np.ndarray) -> egljax.Calibration:
    return egljax.calibrate_image(np.hstack([*stamps]), 1.0, psf=psf, exact_noise=True)


def deep_scenes(run: Run) -> list[Row]:
    """m at g = 0.3 on ``sim.scene``, with the true PSF and noise. Each scene is drawn at ±g."""
    count, side = run.scenes_and_side(300, 2048, 512)

    def measure(seed: int) -> list[list[np.ndarray]]:
        calls = (partial(with_true_noise, scene, seed) for scene in deep_pair(seed, side))
        return [[catalog_sums(call, [*CUTS.values()]) for call in calls]]

    (sums,) = run.scenes("large-shear", count, measure, side)
    linear = partial(pair_biases, linear=True)
    return [
        {"cuts": name} | bias_row(each) | {"linear m": jackknife(linear, each)[0]}
        for name, each in zip(CUTS, np.moveaxis(sums, 2, 0), strict=True)
    ]
