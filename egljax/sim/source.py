"""Galaxies and PSFs before pixelisation: sums of round profiles, each under a linear map."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.geometry import e_to_eta, shear_matrix
from egljax.geometry.ellipse import apply, product
from egljax.geometry.shear import Matrix, matrix
from egljax.sim.checks import (
    as_distortion,
    as_finite,
    as_pairs,
    as_positive,
    common_shape,
    require,
)
from egljax.sim.radial import EXPONENTIAL_HALF_LIGHT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Component:
    """A round profile of unit scale, carried to the sky by x = offset + linear @ u."""

    kind: str = dataclasses.field(metadata={"static": True})
    flux: Float[Array, "..."]
    linear: Matrix
    offset: Float[Array, "... 2"]
    beta: Float[Array, "..."]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Source:
    """A galaxy or a PSF, or a batch of them; a pytree. ``a + b`` adds their light.

    Its methods act about the origin, keep the flux, and broadcast over leading axes.
    """

    components: tuple[Component, ...]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch: () for a single source."""
        shapes = [
            shape
            for c in self.components
            for shape in (c.flux.shape, c.linear.shape[:-2], c.offset.shape[:-1], c.beta.shape)
        ]
        return common_shape("the source's parameters", *shapes)

    def __add__(self, other: "Source") -> "Source":
        if not isinstance(other, Source):
            return NotImplemented
        return Source(self.components + other.components)

    def shear(self, delta: Any) -> "Source":
        """Sheared by the distortion (δ₁, δ₂); δ is about 2g."""
        return transform(self, _stretch(1.0, as_distortion("delta", delta)))

    def rotate(self, angle: Any) -> "Source":
        """Turned from x toward y, in radians."""
        return transform(self, _rotation(as_finite("angle", angle)))

    def dilate(self, factor: Any) -> "Source":
        """Enlarged by a linear factor."""
        return transform(self, _stretch(as_positive("factor", factor), np.zeros(2, np.float32)))

    def shift(self, offset: Any) -> "Source":
        """Moved by (x, y)."""
        offset = as_pairs("offset", offset)
        common_shape("the source and its offset", self.batch_shape, offset.shape[:-1])
        return Source(
            tuple(dataclasses.replace(c, offset=c.offset + offset) for c in self.components)
        )


@jax.jit
def transform(source: Source, linear: Matrix) -> Source:
    """The source after any linear map of the plane."""
    common_shape("the source and its transformation", source.batch_shape, linear.shape[:-2])
    return Source(
        tuple(
            dataclasses.replace(c, linear=product(linear, c.linear), offset=apply(linear, c.offset))
            for c in source.components
        )
    )


def broadcast(source: Source, shape: tuple[int, ...]) -> Source:
    """The source with the same leading axes on every leaf."""
    to = jnp.broadcast_to
    return Source(
        tuple(
            Component(
                c.kind,
                to(c.flux, shape),
                to(c.linear, (*shape, 2, 2)),
                to(c.offset, (*shape, 2)),
                to(c.beta, shape),
            )
            for c in source.components
        )
    )


@jax.jit
def _stretch(scale: Array, e: Array) -> Matrix:
    common_shape("the size and e", jnp.shape(scale), e.shape[:-1])
    return jnp.asarray(scale)[..., None, None] * shear_matrix(e_to_eta(e.astype(scale.dtype)))


@jax.jit
def _rotation(angle: Array) -> Matrix:
    return matrix(jnp.cos(angle), -jnp.sin(angle), jnp.sin(angle), jnp.cos(angle))


def _profile(kind: str, scale: Array, e: Any, flux: Any, beta: Any = 0.0) -> Source:
    linear = _stretch(scale, as_distortion("e", e))
    origin = jnp.asarray(np.zeros(2, linear.dtype))
    return Source(
        (Component(kind, as_finite("flux", flux), linear, origin, as_finite("beta", beta)),)
    )


def gaussian(sigma: Any, *, e: Any = (0.0, 0.0), flux: Any = 1.0) -> Source:
    """A Gaussian galaxy or PSF. Every size here is the geometric mean of the two axes."""
    return _profile("gaussian", as_positive("sigma", sigma), e, flux)


def exponential(half_light_radius: Any, *, e: Any = (0.0, 0.0), flux: Any = 1.0) -> Source:
    """An exponential disc."""
    return _profile(
        "exponential",
        as_positive("half_light_radius", half_light_radius) / EXPONENTIAL_HALF_LIGHT,
        e,
        flux,
    )


def de_vaucouleurs(half_light_radius: Any, *, e: Any = (0.0, 0.0), flux: Any = 1.0) -> Source:
    """A de Vaucouleurs bulge, not truncated."""
    return _profile("de_vaucouleurs", as_positive("half_light_radius", half_light_radius), e, flux)


def moffat(fwhm: Any, beta: Any = 3.0, *, e: Any = (0.0, 0.0), flux: Any = 1.0) -> Source:
    """A Moffat PSF, not truncated, with 1.5 ≤ β ≤ 100."""
    fwhm, beta = as_positive("fwhm", fwhm), as_finite("beta", beta)
    require(lambda b: (b >= 1.5) & (b <= 100), "beta must be between 1.5 and 100", beta)
    common_shape("fwhm and beta", fwhm.shape, beta.shape)
    return _profile("moffat", fwhm / (2 * jnp.sqrt(2 ** (1 / beta) - 1)), e, flux, beta)


def airy(lam_over_diam: Any, *, e: Any = (0.0, 0.0), flux: Any = 1.0) -> Source:
    """The PSF of an unobscured circular aperture. Its FWHM is 1.03 λ/D."""
    return _profile("airy", as_positive("lam_over_diam", lam_over_diam), e, flux)


def asymmetric(
    disc_radius: Any,
    bulge_radius: Any,
    *,
    disc_e: Any = (0.0, 0.0),
    bulge_e: Any = (0.0, 0.0),
    disc_flux: Any = 0.7,
    bulge_flux: Any = 0.3,
    bulge_offset: Any = (0.0, 0.0),
) -> Source:
    """The paper's asymmetric galaxy: a disc and an offset bulge, sized by half-light radius."""
    bulge = de_vaucouleurs(bulge_radius, e=bulge_e, flux=bulge_flux).shift(bulge_offset)
    return exponential(disc_radius, e=disc_e, flux=disc_flux) + bulge
