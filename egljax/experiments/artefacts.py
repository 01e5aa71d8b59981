"""How often trails, spikes and stripes are found, and what they leave in a shear."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import egljax
from egljax import sim
from egljax.errors import InputWarning
from egljax.experiments.harness import Row, Run
from egljax.experiments.means import Estimate

#: Gives light in units of the pixel noise, from each pixel's place x + iy in the artefact's frame.
Artefact = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def trail(
    place: np.ndarray, _: np.random.Generator, peak: float, sigma: float = 1.9, dash: float = np.inf
) -> np.ndarray:
    """A line along x, of this Gaussian σ in pixels. Its dashes are as long as their gaps."""
    return (
        peak * np.exp(-0.5 * (place.imag / sigma) ** 2) * (np.sin(np.pi * place.real / dash) >= 0)
    )


def spiked_star(place: np.ndarray, _: np.random.Generator, peak: float, arms: int) -> np.ndarray:
    """A star whose arms have this peak, and fall as the square of the distance."""
    light = 2000 * peak / (1 + abs(place / 3) ** 2) ** 2.5
    for turn in np.exp(2j * np.pi * np.arange(arms) / arms):
        arm = place * turn
        light += (
            peak / (1 + (arm.real / 40) ** 2) * np.exp(-((arm.imag / 2.4) ** 2)) * (arm.real > 0)
        )
    return light


def stripes(
    place: np.ndarray, random: np.random.Generator, rms: float, amplifier: float = np.inf
) -> np.ndarray:
    """An offset for each line along x, or for each ``amplifier``'s pixels of it."""
    line, part = np.floor(place.imag).astype(int), np.floor(place.real / amplifier).astype(int)
    return rms * random.standard_normal((np.ptp(line) + 1, np.ptp(part) + 1))[line, part]


#: Each case's light, and whether it lies at any angle or along the rows.
_CASES: dict[str, tuple[Artefact, bool]] = {
    "nothing": (lambda place, _: np.zeros(place.shape), False),
    "trail of 0.3σ": (partial(trail, peak=0.3), True),
    "trail of 0.6σ": (partial(trail, peak=0.6), True),
    "trail of 10σ": (partial(trail, peak=10), True),
    "trail of 1σ, 15 pixels wide": (partial(trail, peak=1, sigma=6.4), True),
    "trail of 5σ, in dashes of 35 pixels": (partial(trail, peak=5, dash=35), True),
    "six spikes of 20σ": (partial(spiked_star, peak=20, arms=6), True),
    "stripes of 0.03σ": (partial(stripes, rms=0.03), False),
    "stripes of 0.15σ": (partial(stripes, rms=0.15), False),
    "the same, in amplifiers of 256": (partial(stripes, rms=0.15, amplifier=256), False),
    "the same, slanted": (partial(stripes, rms=0.15), True),
}


def cost_of_artefacts(run: Run) -> list[Row]:
    """The shear along each artefact, less that of the same scene without it."""
    count, side = run.scenes_and_side(24, 1024, 400)
    (results,) = run.scenes("artefacts", count, partial(_measure, side=side), side)

    def mean(values: np.ndarray) -> Estimate:
        return Estimate(float(values.mean()), float(values.std(ddof=1) / np.sqrt(count)))

    return [
        {
            "added": name,
            "found": f"{found.sum():.0f} of {count}",
            "Δg × 10⁴, left in": mean(left).scaled(1e4),
            "Δg × 10⁴": mean(cleaned).scaled(1e4),
            "weight lost (%)": mean(lost).scaled(100),
        }
        for name, (found, left, cleaned, lost) in zip(
            _CASES, results.transpose(1, 2, 0), strict=True
        )
    ]


def _measure(seed: int, side: int) -> list[np.ndarray]:
    """For each case: whether it is found, Δg without and with cleaning, and the weight lost."""
    scene, random = sim.scene(3000 + seed, side, faintest=28), np.random.default_rng(seed)
    weight, (y, x) = float(scene.weight[0, 0]), np.indices((side, side)) - (side - 1) / 2
    calibrate = partial(egljax.calibrate_image, weight=weight, psf=scene.psf, seed=seed)
    plain, results = {clean: calibrate(scene.image, clean=clean) for clean in (False, True)}, []
    for artefact, slanted in _CASES.values():
        turn = np.exp(1j * np.pi * random.random()) if slanted else 1
        image = scene.image + artefact((x + 1j * y) / turn, random) / np.sqrt(weight)
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", InputWarning)
            rows = {clean: calibrate(image, clean=clean) for clean in plain}
        found = any(word in str(note.message) for note in notes for word in ("masked", "stripes"))
        changes = (rows[clean].mean_shear()[0] - plain[clean].mean_shear()[0] for clean in plain)
        along = [(complex(*change) / turn**2).real for change in changes]
        results.append([found, *along, 1 - rows[True].weight.sum() / plain[True].weight.sum()])
    return [np.array(results, float)]
