"""``fit_visibilities``: a shape from an interferometer's data, with no image in between."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from egljax.data.foreign import as_array
from egljax.data.settings import FitSettings, Rules
from egljax.errors import InputError
from egljax.flags import Flag
from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import contract, select
from egljax.observe.fourier import Visibilities
from egljax.observe.lattice import Modes
from egljax.observe.psf import PsfShape
from egljax.solver import stages
from egljax.solver.implicit import differentiable, run_to_precision
from egljax.solver.observation import Units, unit_of
from egljax.solver.result import FitResult, summarise
from egljax.solver.runner import OneObject, Runner
from egljax.solver.search import Origin, Search, bit

#: The sizes from which a search may start, in units of the beam's.
_START_SIZES = 2.0 ** np.arange(-1, 7, 0.5)


def fit_visibilities(
    u: ArrayLike,
    v: ArrayLike,
    visibility: ArrayLike,
    weight: ArrayLike,
    *,
    order: int = 4,
    guess: ArrayLike | None = None,
    f_psf: float = 1.2,
    fallback: bool = True,
) -> FitResult:
    """Fit one source in the uv plane. Like ``fit_stamp`` it is pure: vmap it over sources.

    The size of the basis is chosen as in a deconvolution, with the dirty beam as the PSF. No image
    is made, so the noise stays independent between samples.

    ```python
    u, v = np.random.default_rng(0).normal(0, 0.1, (2, 500))
    visibility = np.exp(-2 * np.pi**2 * ((2 * u) ** 2 + v**2)) + 0j  # twice as long in x
    print(egljax.fit_visibilities(u, v, visibility, 1e4, order=2).distortion)
    ```

    Args:
        u: The samples' spatial frequencies along x, in cycles per unit of angle. The result's
            position and sizes are in that unit: radians, if u and v are in wavelengths.
        v: Their spatial frequencies along y, in the same unit.
        visibility: ∫ I(x, y) exp(−2πi (ux + vy)) dx dy, complex. Leave out the conjugate copy
            of each sample at (−u, −v). NaN is left out.
        weight: The inverse variance of the real part and of the imaginary part, for each sample
            or for all.
        order: As for ``fit``.
        guess: (x, y), good to about the size of the source or beam. By default the phase centre.
        f_psf: As for ``fit``.
        fallback: As for ``fit``.
    """
    values = jnp.asarray(visibility)
    dtype = jnp.promote_types(values.real.dtype, np.float32)
    given = {"u": u, "v": v, "weight": weight, "guess": (0, 0) if guess is None else guess}
    u, v, weight, guess = (jnp.asarray(as_array(x, name), dtype) for name, x in given.items())
    if not (values.ndim == 1 and values.size and u.shape == v.shape == values.shape):
        shapes = f"{u.shape}, {v.shape} and {values.shape}"
        raise InputError(f"u, v and visibility must be lists of one length, not {shapes}")
    if weight.shape not in ((), u.shape):
        raise InputError(f"weight has the shape {weight.shape}, but there are {len(u)} samples")
    if guess.shape != (2,):
        raise InputError(f"guess must be (x, y), not of shape {guess.shape}")
    samples = Visibilities(
        2 * math.pi * jnp.stack([u, v]),
        Modes(values.real.astype(dtype), values.imag.astype(dtype)),
        jnp.broadcast_to(weight, u.shape),
    )
    settings = FitSettings(
        order=order, f_psf=f_psf, fallback=fallback, max_mask_pixels=1, dtype=dtype.name
    )
    return _fit(settings.static.order, (samples, guess, settings.rules))


@partial(jax.jit, static_argnums=0)
def _fit(order: int, given: tuple[Visibilities, Array, Rules]) -> FitResult:
    pipeline, double = partial(_measure, order), given[1].dtype == jnp.float64
    search = partial(run_to_precision, pipeline, OneObject(), double=double)
    return differentiable(pipeline, search, given)[0][0]


def _measure(order: int, run: Runner, given: Any) -> tuple[FitResult]:
    samples, units, flags = _clean(given[0])
    length, rules = units.jacobian[0, 0], given[2]
    beam = _beam(samples)
    start = _start(samples, given[1] * length, beam)
    sizing = stages.over_visibilities(2, stages.SIZE_TOLERANCE)
    source = run.solve(sizing, samples, Search.begin(Origin.native(start, flags), rules, 2))
    ellipse = select(source.ok, source.ellipse, start)
    origin = Origin.native(ellipse, flags)._replace(psf_variance=beam.variance, f_psf=rules.f_psf)
    begin = Search.begin(origin, rules, order, coarse=order > 2)
    found = run.solve(stages.over_visibilities(order, stages.SHAPE_TOLERANCE), samples, begin)
    result = summarise(False, found, source, beam, units)
    sizes = ("sigma", "observed_sigma", "psf_sigma")
    return (replace(result, **{name: getattr(result, name) / length for name in sizes}),)


def _clean(given: Visibilities) -> tuple[Visibilities, Units, Array]:
    """Finite samples, scaled to about one; what undoes the scaling; and any flags."""
    valid = jnp.isfinite(jnp.stack([*given.k, *given.value, given.weight])).all(0)
    flags = bit(jnp.any(given.weight < 0), Flag.BadInput)
    k, value, weight = jax.tree.map(lambda x: jnp.where(valid & (given.weight > 0), x, 0), given)
    length, heavy = unit_of(abs(k).max()), unit_of(weight.max())
    flux = unit_of(jnp.maximum(abs(value.real), abs(value.imag)).max())
    units = Units(
        flux, 1 / (jnp.sqrt(heavy) * flux), 0 * k[:, 0], length * jnp.eye(2, dtype=k.dtype)
    )
    return Visibilities(k / length, value.scaled(1 / flux), weight / heavy), units, flags


def _beam(samples: Visibilities) -> PsfShape:
    """The Gaussian PSF whose modes would have weights as widely spread."""
    spread = contract("is,js->ij", samples.k * samples.weight, samples.k)
    spread = spread / jnp.maximum(samples.weight.sum(), 1) + 1e-9 * jnp.eye(2, dtype=spread.dtype)
    modes = Ellipse.from_covariance(0 * spread[0], 2 * spread)
    beam = Ellipse(modes.center, -modes.mu, -modes.eta)
    return PsfShape(beam.center, beam.covariance, beam.sigma**2)


def _start(samples: Visibilities, center: Array, beam: PsfShape) -> Ellipse:
    """The round Gaussian at ``center`` that matches the data best."""
    variances = beam.variance * (_START_SIZES**2).astype(center.dtype)
    filters = jnp.exp(-variances[:, None] * jnp.sum(samples.k**2, 0) / 2)
    signal = contract("fs,s->f", filters, samples.about(center).real)
    best = jnp.argmax(signal / jnp.sqrt(contract("fs,s->f", filters**2, samples.weight) + 1e-6))
    return Ellipse(center, jnp.log(variances[best]) / 2, jnp.zeros_like(center))
