"""Tune the network of egljax/calibration/image/network.py for the least shear noise, and print it.

The scenes are egljax.sim's, with populations, seeing, depth and sky drawn at random. Those of
`egljax bench blends`, on which it is judged, are GalSim's and play no part. It takes 3 minutes.
"""

from collections.abc import Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

from egljax import sim
from egljax.calibration.image import filters
from egljax.calibration.image.estimator import FLOOR, PeakNoise, estimate
from egljax.calibration.image.layout import DEFAULT_WINDOW, CellLayout, Windows
from egljax.calibration.image.network import Network
from egljax.calibration.image.peaks import seeds
from egljax.calibration.image.sums import Fields, peaks_from, smoothers_of
from egljax.psf.size import psf_sigma
from egljax.sim import scenes

#: For each peak: its sums, their change with (g1, g2), and the rms of F and of three curvatures.
Sample = tuple[np.ndarray, np.ndarray, np.ndarray]

LAYOUT = CellLayout(1024, 24, (6, 12, 19, 12), 3840)
#: The price of a noisy response, and of large numbers.
ROUGHNESS, DECAY = 0.01, 1e-5


@jax.jit
def measured(clean: jax.Array, noise: jax.Array, psf: jax.Array, windows: Windows) -> tuple:
    """All the noise goes in as added noise, so that the response has little noise."""
    one, frame, middle = jnp.ones((1, 1)), jnp.eye(2), (jnp.array(psf.shape[::-1]) - 1) / 2
    with mock.patch.object(filters, "_ADDED", (1 + filters._ADDED) * 1e4):
        own = filters.design(psf, middle, one[0, 0], 1e-4 * one, frame, windows, LAYOUT)
    bands = jax.tree.map(lambda values: values[None], own)
    fields = Fields.of(clean[None], jnp.ones_like(clean)[None], noise[None], bands, one[0])
    smoothers = smoothers_of(windows, frame, LAYOUT)
    rms = jnp.sqrt(jnp.append(own.variance[1, 0], own.shape_variance[:3]))
    pixels, count = seeds(fields.combined[0], clean * 0 + 3.8 * rms[0], smoothers[0], LAYOUT)
    peaks = peaks_from(pixels, fields, smoothers, windows, LAYOUT)
    found = peaks.found & (jnp.arange(LAYOUT.capacity) < count)
    return peaks.sums.shape, peaks.by_shear.shape, rms, found


def samples(count: int) -> Iterator[Sample]:
    """The peaks of so many scenes."""
    uniform = (random := np.random.default_rng(5)).uniform
    for seed in range(count):
        kinds = {"_SHAPE_SCATTER": uniform(0.22, 0.34), "_RADIUS": uniform(0.35, 0.7)}
        kinds |= {"_RADIUS_SCATTER": uniform(0.35, 0.5), "_WITH_BULGE": uniform(0.3, 1)}
        with mock.patch.multiple(scenes, _FLATTEST=0.8, **kinds):
            seen = {"stars": uniform(0, 2), "fwhm": uniform(0.62, 0.85)}
            scene = sim.scene(2000 + seed, noise=0, faintest=27.5, **seen)
        clean = scene.clean / np.exp(uniform(np.log(0.45), np.log(1.1))) + uniform(-0.12, 0.03)
        windows = Windows.of(psf_sigma(scene.psf), 0, DEFAULT_WINDOW, np.eye(2))
        noise = random.standard_normal(clean.shape, np.float32)
        sums, change, rms, found = map(np.asarray, measured(clean, noise, scene.psf, windows))
        yield sums[..., found], change[..., found], np.tile(rms[:, None], found.sum())


def joined(parts: list[Sample]) -> Sample:
    """All the peaks above the floor."""
    sums, change, rms = (np.concatenate(values, -1) for values in zip(*parts, strict=True))
    kept = sums[0, 0] > FLOOR * rms[0]
    return sums[..., kept], change[..., kept], rms[..., kept]


def moments(network: Network, sample: Sample) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The means of the response, of the weighted shape's square and of the response's."""
    sums, change, rms = sample
    unused = Windows(jnp.ones(4), jnp.ones(()), jnp.ones(()))

    def weighted(sums: jax.Array) -> jax.Array:
        found = estimate(sums, PeakNoise(rms[0], rms[1:], rms[0]), jnp.ones(2), unused, network)
        return found.weight * found.e

    shape, by_shear = jax.linearize(weighted, sums)
    response = (by_shear(change[0])[0] + by_shear(change[1])[1]) / 2
    return response.mean(), jnp.mean(shape**2), jnp.mean(response**2)


def tuned(sample: Sample, steps: int = 70) -> Network:
    """The least of variance − response is also the least of variance / response²."""
    first = np.random.default_rng(0).normal(0, 0.25, (6, 11))
    start, unravel = ravel_pytree(Network(jnp.asarray(first), jnp.zeros((3, 7))))

    @jax.jit
    @jax.value_and_grad
    def cost(numbers: jax.Array, sample: Sample) -> jax.Array:
        response, variance, rough = moments(unravel(numbers), sample)
        return 8 * variance - response + ROUGHNESS * rough + DECAY * jnp.sum(numbers**2)

    def in_float64(numbers: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.asarray(value, float) for value in cost(numbers.astype("f4"), sample))

    best = minimize(in_float64, start, jac=True, method="L-BFGS-B", options={"maxfun": steps})
    return unravel(best.x.astype("f4"))


if __name__ == "__main__":
    for layer in tuned(joined(list(samples(130)))):
        print(np.array2string(np.asarray(layer), 100, 3, True, ", "))
