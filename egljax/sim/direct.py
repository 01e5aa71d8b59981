"""Pixel values of a profile with no PSF: samples, or integrals round each pixel's edges.

A cusp has power at every k, so Fourier sums converge slowly on it. By the divergence theorem the
flux in a pixel is ∮ F(r) dθ / 2π instead, where F is the flux inside r: a far smoother integrand.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.geometry.ellipse import determinant, inverse
from egljax.sim.radial import RADIAL
from egljax.sim.source import Component

_CORE_PIXELS = 6


def _gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _across(
    within: Callable[[Array], Array], normal: Array, along: Array, x: Array, y: Array, core: bool
) -> Array:
    """∫ F dθ on the edges from (x, y) to (x, y + 1), for every x and y.

    ``normal`` and ``along`` are unit steps in x and in y, seen in the profile's round frame.
    """
    length2 = jnp.sum(along**2)
    area = jnp.abs(normal[0] * along[1] - normal[1] * along[0])
    # The edge's line passes the centre at distance² ``miss2``; the edge starts at ``start`` on it.
    miss2 = (area * x) ** 2 / length2 + 1e-12
    start = y[:, None] + x * jnp.sum(normal * along) / length2
    if not core:
        nodes, weights = (values.tolist() for values in _gauss_legendre(3))
        terms = (
            w * within(miss2 + length2 * (start + t) ** 2)
            for t, w in zip(nodes, weights, strict=True)
        )
        return area * x * sum(terms)
    # Split each edge where it passes nearest the cusp, and crowd the nodes toward that point.
    t, w = (values.astype(x.dtype)[:, None, None, None] for values in _gauss_legendre(8))
    nearest = jnp.clip(0, start, start + 1)
    reach = jnp.stack([start - nearest, start + 1 - nearest])
    values = within(miss2 + length2 * (nearest + reach * t**2) ** 2)
    return (
        area
        * x
        * jnp.sum(2 * t * w * values * (reach * np.array([-1, 1], np.int8)[:, None, None]), (0, 1))
    )


def _window(part: Component, left: Array, shape: tuple[int, int], core: bool) -> Array:
    """Pixels whose first corner is at ``left``, measured from the component's centre."""
    profile = RADIAL[part.kind].within
    assert profile is not None

    def within(r2: Array) -> Array:
        return profile(r2, part.beta)

    step_x, step_y = inverse(part.linear).T
    x = left[0] + jnp.arange(shape[1] + 1, dtype=left.dtype)
    y = left[1] + jnp.arange(shape[0] + 1, dtype=left.dtype)
    # The barrier stops XLA from evaluating each edge twice, once for each of its two pixels.
    upright, level = jax.lax.optimization_barrier(
        (
            _across(within, step_x, step_y, x, y[:-1], core),
            _across(within, step_y, step_x, y, x[:-1], core),
        )
    )
    return jnp.diff(upright, axis=1) + jnp.diff(level, axis=1).T


def sample(
    part: Component, center: Float[Array, " 2"], shape: tuple[int, int]
) -> Float[Array, "H W"]:
    """The brightness of one component at the pixels' centres."""
    profile = RADIAL[part.kind].brightness
    assert profile is not None
    x = jnp.arange(shape[1], dtype=center.dtype) - center[0]
    y = jnp.arange(shape[0], dtype=center.dtype)[:, None] - center[1]
    a = inverse(part.linear)
    # The floor gives a cusp that falls on a pixel's centre a finite derivative.
    r2 = jnp.maximum((a[0, 0] * x + a[0, 1] * y) ** 2 + (a[1, 0] * x + a[1, 1] * y) ** 2, 1e-30)
    return part.flux * jnp.abs(determinant(a)) * profile(r2, part.beta)


def integrate(
    part: Component, center: Float[Array, " 2"], shape: tuple[int, int]
) -> Float[Array, "H W"]:
    """The image of one component at ``center``."""
    image = _window(part, -0.5 - center, shape, core=False)
    height, width = (min(side, _CORE_PIXELS) for side in shape)
    room = np.array([shape[1] - width, shape[0] - height])
    first = jnp.clip(jnp.floor(center).astype(int) - (_CORE_PIXELS // 2 - 1), 0, room)
    core = _window(part, first.astype(center.dtype) - 0.5 - center, (height, width), core=True)
    image = jax.lax.dynamic_update_slice(image, core, (first[1], first[0]))
    return part.flux / (2 * np.pi) * image
