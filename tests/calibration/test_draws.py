import jax
import numpy as np
from scipy import signal, stats

from egljax.calibration.stamps.draws import Seed, colouring_kernel, pixel_noise
from tests.galaxies import quick_jit

SEED = Seed(np.array([1, 2], np.uint32), np.int32(1))


def test_draws_are_normal_independent_and_unchanged_by_padding():
    @quick_jit
    def draws(seed):
        seeds = (seed, seed, seed.of_exposure(jax.numpy.int32(1)))
        large = [one.normal(k % 2, 200, 200, np.float32) for k, one in enumerate(seeds)]
        return large, seed.normal(0, 7, 9, np.float32)

    (first, *others), small = jax.tree.map(np.asarray, draws(SEED))
    np.testing.assert_allclose(small, first[:7, :9], atol=1e-5)
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.001
    for other in (*others, np.roll(first, 1, 0), np.roll(first, 1, 1), np.roll(first, 2, 0)):
        assert abs(np.mean(first * other)) < 4 / 200


def test_coloured_noise_has_the_correlation_asked_for():
    correlation = np.array([[0.1, 0.25, 0], [0.15, 1, 0.15], [0, 0.25, 0.1]], np.float32)

    @quick_jit
    def draw(seed, kernel):
        return pixel_noise(seed, 0, np.zeros((300, 300), "f4"), kernel)

    noise = np.asarray(draw(SEED, colouring_kernel(correlation)))
    found = [np.mean(noise * np.roll(noise, (y - 1, x - 1), (0, 1))) for y, x in np.ndindex(3, 3)]
    np.testing.assert_allclose(found, correlation.ravel(), atol=0.02)


def test_a_symmetric_kernel_is_found_again_from_its_autocorrelation():
    kernel = np.array([[0.1, 0.2, 0], [0.15, 1, 0.15], [0, 0.2, 0.1]])
    kernels = [kernel, kernel.T]
    found = colouring_kernel(np.array([signal.correlate2d(one, one) for one in kernels]))
    np.testing.assert_allclose(found, [np.pad(one, 7) for one in kernels], atol=1e-12)


def test_the_draws_come_from_jaxs_own_bits():
    seed = Seed(np.array([123, 456], "u4"), np.int32(1))
    key = jax.random.wrap_key_data(np.array([123, 456 ^ (1 << 12 | 2)], "u4"), impl="threefry2x32")
    bits = np.asarray(jax.random.bits(key, (9,), "u4"))
    high, low = ((half + 0.5) / 2**16 for half in (bits >> 16, bits & 0xFFFF))
    pair = np.sqrt(-2 * np.log(high)) * np.exp(2j * np.pi * low)
    found = seed.normal(1, 6, 9, np.float32)[4:]
    np.testing.assert_allclose(found, [pair.real, pair.imag], atol=1e-5)
