"""The two kinds of PSF. Each gives its transfer function on a lattice."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.basis import hermite
from egljax.basis.packing import order_of
from egljax.geometry.ellipse import Ellipse, determinant
from egljax.geometry.numerics import contract, each
from egljax.observe.exposures import Exposures, PixelEllipse, pixel_axes
from egljax.observe.lattice import Grid, Lattice, Modes
from egljax.observe.operator import Frame, take


def middle(image: Array) -> Float[Array, "2"]:
    """((W − 1)/2, (H − 1)/2)."""
    return jnp.array([image.shape[-1] - 1, image.shape[-2] - 1], image.dtype) / 2


class PsfImage(NamedTuple):
    """A PSF image of unit flux, used exactly: interpolated with no power past its Nyquist limit."""

    image: Float[Array, "height width"]
    origin: Float[Array, "2"]  # the point that a star's position refers to
    oversampling: Float[Array, ""]

    def transfer(
        self, grid: Grid, outline: PixelEllipse, jacobian: Array, radius: float, sharp: bool = False
    ) -> Modes:
        """The transfer function, 1 at k = 0. Light past ``radius`` σ is cut, or it would wrap.

        Unless ``sharp``, that cut and the Nyquist limit fade, so the lattice can move smoothly.
        """
        lattice = Lattice.of(outline)
        x, y = (axis / self.oversampling for axis in pixel_axes(self.image, self.origin))
        near = outline.covers(x, y, radius) if sharp else outline.share(x, y, radius)
        kx, ky = lattice.wave_vectors(grid)

        def sampled(k: Array, scale: Array) -> Array:
            room = math.pi * self.oversampling - abs(k)
            return room > 0 if sharp else jnp.clip(0.5 + room * (scale / grid.step), 0, 1)

        modes = lattice.transform(grid, near * self.image, x, y)
        return modes.scaled(sampled(kx, lattice.xx) * sampled(ky, lattice.yy))


class PsfExpansion(NamedTuple):
    """A Gauss-Laguerre PSF of unit flux.

    The product with its transform is the paper's convolution matrix, with nothing truncated.
    """

    b: Float[Array, " n"]
    ellipse: Ellipse
    oversampling: Float[Array, ""] | None  # given if the frame is that of a PSF image's pixels

    def transfer(
        self, grid: Grid, outline: PixelEllipse, jacobian: Array, radius: float, sharp: bool = False
    ) -> Modes:
        """The transfer function on a lattice. It is 1 at k = 0."""
        order, lattice = order_of(len(self.b)), Lattice.of(outline)
        if self.oversampling is not None:
            jacobian = self.oversampling * jnp.eye(2, dtype=jacobian.dtype)
        frame = Frame.of(self.ellipse, jacobian, lattice.center)
        inner, outer, phase = lattice.in_frame(grid, frame)
        a, b = hermite.powers(order)
        cartesian = contract("i,ia->a", self.b, frame.to_laguerre(order))
        place = np.zeros((order + 1, order + 1), int)
        place[a, b] = np.arange(len(a))
        table = take(cartesian, place)
        degree = np.add.outer(np.arange(order + 1), np.arange(order + 1))
        turns = (-1j) ** degree * (degree <= order)
        signed = table * np.stack([turns.real, turns.imag]).round().astype(table.dtype)
        columns = contract("cab,bk->cak", signed, hermite.hermite_functions(order, outer))
        parts = (columns[:, :, None] * hermite.hermite_functions(order, inner)).sum(1)
        return Modes(
            *(part.reshape(-1, grid.count) for part in Modes(*parts).times(phase.conjugate))
        )


Psf = PsfImage | PsfExpansion


class PsfShape(NamedTuple):
    """What the solver needs to know of the PSFs of all exposures, in the world frame."""

    center: Float[Array, "2"]
    covariance: Float[Array, "2 2"]  # of the mean shape, at the harmonic mean size
    variance: Float[Array, ""]  # the square of that size

    @classmethod
    def of(cls, ellipses: Ellipse, used: Array) -> "PsfShape":
        """Combine the ellipses of the exposures in use."""
        share = used.astype(ellipses.mu.dtype) / jnp.maximum(used.sum(), 1)
        mean = jax.tree.map(lambda leaf: contract("x,x...->...", share, leaf), ellipses)
        mu = -jnp.log(jnp.sum(share / ellipses.sigma))
        return cls(mean.center, mean._replace(mu=mu).covariance, jnp.exp(2 * mu))


def blur(exposures: Exposures, psf: PsfImage, sigma: Array) -> tuple[Exposures, PsfImage]:
    """The images and PSFs, smoothed by a Gaussian of world size ``sigma``.

    It is the paper's remedy for Airy wings. The weights stay as they are.
    """

    def one(exposure: Exposures, psf: PsfImage) -> tuple[Exposures, PsfImage]:
        width = sigma / jnp.sqrt(abs(determinant(exposure.jacobian)))
        valid = (exposure.weight > 0).astype(exposure.image.dtype)
        # Dividing by the blurred mask keeps a hole from dimming its neighbours.
        share = jnp.maximum(_smooth(valid, width), 1e-6)
        image = valid * _smooth(exposure.image, width) / share
        margin = min(exposure.image.shape) // 8
        kernel = _smooth(jnp.pad(psf.image, margin), width * psf.oversampling)
        return exposure._replace(image=image), psf._replace(
            image=kernel, origin=psf.origin + margin
        )

    return each(one)(exposures, psf)


def _smooth(image: Array, width: Array) -> Array:
    """Convolve with a band-limited Gaussian, which is right also when narrower than a pixel."""

    def along(side: int) -> Array:
        pixels = np.arange(side)
        k = np.pi * (pixels + 0.5) / side
        transfer = jnp.exp(-((k.astype(image.dtype) * width) ** 2) / 2)
        kernel = contract("xk,k->x", np.cos(np.outer(pixels, k)) / side, transfer)
        return take(kernel, abs(pixels[:, None] - pixels))

    return contract("ay,yx,bx->ab", along(image.shape[0]), image, along(image.shape[1]))
