"""Studies of what is not in the response by itself: unlensed light, and objects' photon noise."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np
from scipy.signal import fftconvolve

import egljax
from egljax import sim
from egljax.calibration.means import calibrated_terms
from egljax.experiments.bright_objects import Kind, typical
from egljax.experiments.harness import CUTS, Row, Run, bias_row, catalog_sums
from egljax.experiments.means import jackknife
from egljax.experiments.shear_studies import deep_pair
from egljax.lensing.parts import Part

_SIDE, _PIXEL, _NOISE = 1024, 0.2, 0.5
#: Each foreground, its magnitude, and how many pixels apart its objects are.
_FOREGROUNDS: tuple[tuple[Kind, float, int], ...] = (
    ("elliptical", 16, 512),
    ("elliptical", 18.5, 256),
    ("elliptical", 20, 128),
    ("elliptical", 21, 128),
    ("cluster", 17, 512),
    ("spiral", 17.5, 256),
    ("star", 14, 256),
)
#: The ring in which the shear is measured, in half-light radii; for a star, in pixels.
_RING, _STAR_RING = (3, 10), (30, 128)
#: The σ of the sky in electrons: a fifth of Euclid's variance, Euclid's, and a shallow coadd's.
_SKY_ELECTRONS = (10.0, 23.0, 100.0)


def about_foregrounds(run: Run) -> Iterator[Row]:
    """The tangential shear that unlensed objects add about themselves, and the weight they leave.

    Each scene is measured with them and without, under one noise, so that most of that cancels.
    """
    count = run.count(96, 2)
    for kind, magnitude, apart in _FOREGROUNDS:
        measure = partial(_ring_sums, kind, magnitude, apart)
        (sums,) = run.scenes("foreground", count, measure, kind, magnitude)
        for cut, name in enumerate(CUTS):
            left, cleaned, kept = jackknife(_ring_figures, sums[:, :, cut])
            figures = {"g_t as it is": left, "g_t": cleaned, "weight kept": kept}
            yield {"foreground": kind, "i": magnitude, "cuts": name} | figures | {"scenes": count}


def _ring_figures(sums: np.ndarray) -> list[float]:
    (plain, whole), *others = sums
    shears = [(shape - min(response / whole, 1) * plain) / response for shape, response in others]
    return [*shears, others[1][1] / whole]


@lru_cache(maxsize=8)
def _unlensed(seed: int) -> sim.Scene:
    return sim.scene(3000 + seed, _SIDE, faintest=27.5)


def _ring_sums(kind: Kind, magnitude: float, apart: int, seed: int) -> list[np.ndarray]:
    """(3, cuts, 2): tangential shapes and responses, with none, with it left in, and without."""
    random, scene = np.random.default_rng([seed, 4]), _unlensed(seed % 8)
    assert isinstance(scene.psf, np.ndarray)
    grid = np.arange(apart / 2, _SIDE, apart)
    centers = (grid + 1j * grid[:, None]).ravel() + random.uniform(-4, 4, (len(grid) ** 2, 2)) @ [
        1,
        1j,
    ]
    light = np.zeros((_SIDE, _SIDE), np.float32)
    for center in centers:
        one = typical(kind, magnitude, random)
        one.add_to(light, center.real, center.imag, _PIXEL)
    # The PSF's stamp has an even side, and so moves the light by half a pixel.
    light, centers = fftconvolve(light, scene.psf, "same"), centers + (0.5 + 0.5j)
    low, high = _STAR_RING if kind == "star" else np.multiply(_RING, one.radius / _PIXEL)
    sky = np.roll(scene.clean, random.integers(0, _SIDE, 2), (0, 1))
    sky += _NOISE * random.standard_normal(sky.shape, np.float32)

    def sums(image: np.ndarray, *, clean: bool) -> Iterator[list[float]]:
        rows = egljax.calibrate_image(
            image, _NOISE**-2, psf=scene.psf, exact_noise=True, clean=clean, seed=seed
        )
        offsets = (np.asarray(rows.centroid) @ [1, 1j])[:, None] - centers
        offset = offsets[np.arange(len(offsets)), abs(offsets).argmin(1)]
        inside, turn = (abs(offset) > low) & (abs(offset) < high), -np.exp(-2j * np.angle(offset))
        for cut in CUTS.values():
            terms = calibrated_terms(Part.of(rows).columns, cut)
            tangential = (terms.shape @ [1, 1j] * turn).real
            yield [tangential @ inside, np.trace(terms.response, 0, 1, 2) @ inside / 2]

    runs = ((sky, True), (sky + light, False), (sky + light, True))
    return [np.array([list(sums(image, clean=clean)) for image, clean in runs])]


def on_ordinary_scenes(run: Run) -> Iterator[Row]:
    """What cleaning changes where the brightest galaxies are lensed like all the others."""
    count, side = run.scenes_and_side(128, _SIDE, 640)

    def measure(seed: int) -> list[list[np.ndarray]]:
        scenes = list(deep_pair(5000 + seed, side))
        keywords = {"seed": seed, "exact_noise": True}
        calls = [
            partial(egljax.calibrate_image, **scene.data, **keywords, clean=clean)  # type: ignore[arg-type]
            for scene in scenes
            for clean in (False, True)
        ]
        return [[catalog_sums(call, [*CUTS.values()]) for call in calls]]

    (sums,) = run.scenes("cleaning", count, measure, side)
    for cut, name in enumerate(CUTS):
        plain, cleaned = sums[:, ::2, cut], sums[:, 1::2, cut]
        (kept,) = jackknife(np.divide, *(one[..., [2, 5]].sum((1, 2)) for one in (cleaned, plain)))
        yield {"cuts": name, "weight kept": kept} | bias_row(cleaned, plain)


def with_photon_noise(run: Run) -> Iterator[Row]:
    """What objects' own photon noise adds to m and c, if it is ignored, and as it is measured.

    All the runs of a scene share their normal numbers, which are scaled and skewed as Poisson's.
    """
    count, side = run.scenes_and_side(96, 1024, 640)

    def measure(seed: int) -> list[list[np.ndarray]]:
        return [[_photon_sums(seed, scene) for scene in deep_pair(4000 + seed, side)]]

    (sums,) = run.scenes("photon-noise", count, measure, side, _SKY_ELECTRONS)
    for number, electrons in enumerate(_SKY_ELECTRONS):
        for place, way in enumerate(("ignored", "measured"), 1 + 2 * number):
            row = bias_row(sums[:, :, place], sums[:, :, 0])
            yield {"sky's σ in electrons": electrons, "photon noise": way} | row


def _photon_sums(seed: int, scene: sim.Scene) -> np.ndarray:
    calibrate = partial(egljax.calibrate_image, weight=_NOISE**-2, psf=scene.psf, seed=seed)
    normal, calls = (scene.image - scene.clean) / _NOISE, [partial(calibrate, scene.image)]
    for gain in np.divide(_SKY_ELECTRONS, _NOISE).tolist():
        noise = np.sqrt(_NOISE**2 + scene.clean.clip(0) / gain) * normal + (normal**2 - 1) / (
            6 * gain
        )
        calls += [
            partial(calibrate, scene.clean + noise, exact_noise=exact) for exact in (True, False)
        ]
    return np.vstack([catalog_sums(call) for call in calls])
