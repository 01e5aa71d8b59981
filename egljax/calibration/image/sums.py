"""From a cell's pixels to the two fields, and from those to the sums about each peak."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from egljax.calibration.image.derivatives import (
    LOW,
    Smoother,
    patches_at,
    peak_motion,
    shear_response,
)
from egljax.calibration.image.filters import Filters
from egljax.calibration.image.layout import DETECTING, MAIN, PHOTOMETRIC, WIDE, CellLayout, Windows
from egljax.calibration.image.peaks import refined
from egljax.calibration.image.pixels import filled
from egljax.geometry.ellipse import inverse


class Fields(NamedTuple):
    """A cell, filtered."""

    combined: Float[Array, "2 side side"]
    """F and Q of the bands' weighted mean."""
    bands: Float[Array, "bands 2 side side"]
    rms: Float[Array, "bands side side"]

    @classmethod
    def of(cls, image: Array, rms: Array, draw: Array, filters: Filters, shares: Array) -> "Fields":
        """Filter a cell. Every argument has the bands on its first axis."""

        def one(image: Array, rms: Array, draw: Array, filters: Filters) -> tuple[Array, Array]:
            pair, rms = filled(jnp.stack([jnp.where(rms > 0, image, 0), rms * draw]), rms)
            return filters.fields(*pair), rms

        given = (image, rms, draw, filters)
        if len(image) == 1:
            fields, rms = one(*jax.tree.map(lambda values: values[0], given))
            return cls(fields, fields[None], rms[None])
        fields, rms = jax.lax.map(lambda band: one(*band), given)
        first, *others = (share * band for share, band in zip(shares, fields, strict=True))
        return cls(sum(others, first), fields, rms)


class PeakSums(NamedTuple):
    """The sums about each peak, which a shear changes."""

    shape: Float[Array, "windows low peaks"]
    """F and its derivatives, each times the window's σ to its order."""
    flux: Float[Array, "bands peaks"]


class Place(NamedTuple):
    """What belongs to a place on the image, and not to the sky there."""

    variance: Float[Array, "bands peaks"]
    masked: Float[Array, " peaks"]
    """The share of the main window that is filled or a hole, in the worst band."""
    holed: Float[Array, " peaks"]
    """The share of the wide window that is a hole."""


class Maxima(NamedTuple):
    """Maxima, and what is summed about them."""

    xy: Float[Array, "2 peaks"]
    found: Bool[Array, " peaks"]
    sums: PeakSums
    by_shear: PeakSums
    """The sums' derivatives, with (g1, g2) on a new first axis."""
    surroundings: Place


def smoothers_of(windows: Windows, frame: Array, layout: CellLayout) -> list[Smoother]:
    """The Gaussians that widen the base field to each window."""
    widths = jnp.sqrt(windows.sigma**2 - windows.base**2)
    return [Smoother.of(widths[k], frame, reach) for k, reach in enumerate(layout.patches)]


def peaks_from(
    seeds: Int[Array, "2 peaks"],
    fields: Fields,
    smoothers: list[Smoother],
    windows: Windows,
    layout: CellLayout,
) -> Maxima:
    """The maximum beside each seed."""
    frame = smoothers[DETECTING].frame
    around = patches_at(fields.combined[0], seeds, layout.patches[DETECTING])
    offset, found = refined(around, smoothers[DETECTING])

    def derivatives(pair: Array, window: int) -> tuple[Array, Array]:
        smoother, reach = smoothers[window], layout.patches[window]
        both = jnp.concatenate([patches_at(field, seeds, reach) for field in pair])
        f, q = jnp.split(smoother.derivatives(both, jnp.tile(offset, 2)), 2, 1)
        return f, q - smoother.sigma**2 * f  # a wider window has a steeper slope W′

    each = [derivatives(fields.combined, window) for window in (DETECTING, MAIN, WIDE)]
    motion = peak_motion(*each[DETECTING])
    scale = windows.sigma[: len(each), None, None] ** np.array([[0], [1], [1], [2], [2], [2]], "f4")
    shape = jnp.stack([f[:LOW] for f, _ in each]) * scale
    shape_dg = jnp.stack([shear_response(f, q, motion) for f, q in each], 1) * scale

    def band_flux(pair: Array) -> tuple[Array, Array]:
        f, q = derivatives(pair, PHOTOMETRIC)
        return f[0], shear_response(f, q, motion)[:, 0]

    if len(fields.bands) == 1:
        flux, flux_dg = shape[MAIN, :1], shape_dg[:, MAIN, :1]
    else:
        flux, flux_dg = jax.lax.map(band_flux, fields.bands)
        flux_dg = flux_dg.swapaxes(0, 1)
    within = jnp.matmul(inverse(frame), offset, precision="highest")
    place = _surroundings(fields.rms, seeds, jax.lax.stop_gradient(within), windows, layout)
    return Maxima(seeds + within, found, PeakSums(shape, flux), PeakSums(shape_dg, flux_dg), place)


def _surroundings(
    rms: Array, seeds: Array, within: Array, windows: Windows, layout: CellLayout
) -> Place:
    reach = 3 * layout.patches[WIDE] // 4
    steps = np.arange(-reach, reach + 1, dtype=rms.dtype)

    def mean(values: Array, window: int) -> Array:
        weights = jnp.exp(-(((steps - within[..., None]) / windows.sigma[window]) ** 2) / 2)
        across, down = weights / weights.sum(-1, keepdims=True)
        return jnp.sum(jnp.sum(values * down[..., None], 1) * across, 1)

    def one(rms: Array) -> Place:
        near = patches_at(rms, seeds, reach)
        masked = mean(near <= 0, MAIN)
        variance = mean(jnp.maximum(near, 0) ** 2, MAIN) / jnp.maximum(1 - masked, 1e-6)
        return Place(variance, masked, mean(near == 0, WIDE))

    bands = jax.vmap(one)(rms) if len(rms) == 1 else jax.lax.map(one, rms)
    return Place(bands.variance, bands.masked.max(0), bands.holed.max(0))
