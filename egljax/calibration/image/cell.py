"""The pure core: from one cell's pixels to a fixed number of rows."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from egljax.calibration.image.estimator import FLOOR, PeakNoise, clearance, estimate
from egljax.calibration.image.filters import Filters, design
from egljax.calibration.image.layout import (
    DETECTING,
    MAIN,
    PAGE,
    PHOTOMETRIC,
    WIDE,
    CellLayout,
    Windows,
)
from egljax.calibration.image.peaks import first_of_its_place, seeds
from egljax.calibration.image.sums import Fields, Maxima, peaks_from, smoothers_of
from egljax.calibration.result import Calibration
from egljax.flags import Flag
from egljax.geometry.ellipse import inverse, product

#: Seeds are sought down to this share of the floor, since a pixel is lower than its peak.
_SEED_SHARE = 0.88
#: The seeds' floor is set in blocks of pixels with this side.
_BLOCK = 8
_LEAST_WEIGHT = 1e-7
_NOTICED_MASK = 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    """What all the cells of an image share."""

    frame: Float[Array, "2 2"]
    """The Jacobian, scaled to unit area."""
    windows: Windows
    shares: Float[Array, " bands"]
    """Each band's weight in detection and shapes. They add up to 1."""
    oversampling: Float[Array, " bands"]
    correlation: Float[Array, "bands lags lags"]
    layout: CellLayout = field(metadata={"static": True})


class Cell(NamedTuple):
    """One cell's pixels. The image is not read where the rms is zero."""

    image: Float[Array, "bands side side"]
    rms: Float[Array, "bands side side"]
    draw: Float[Array, "bands side side"]


def filters_of(
    psfs: Float[Array, "bands height width"],
    middles: Float[Array, "bands 2"],
    setup: Setup,
    warps: Float[Array, "bands 2 3"] | None = None,
) -> Filters:
    """Each band's filters. A PSF's middle, as (x, y), is where it puts a point source."""

    def one(given: tuple[tuple[Array, Array, Array, Array], Array | None]) -> Filters:
        (band, warp), frame = given, setup.frame
        if warp is not None:
            # The window must be round once the fields are warped.
            frame = product(frame, inverse(jnp.eye(2, dtype="f4") + warp[:, :2]))
        return design(*band, frame, setup.windows, setup.layout)._replace(warp=warp)

    return jax.lax.map(one, ((psfs, middles, setup.oversampling, setup.correlation), warps))


def measure(cell: Cell, filters: Filters, setup: Setup) -> tuple[Calibration, Int[Array, ""]]:
    """A row for each place in the capacity, and how many places were wanted.

    A place with no detection has the flag NoSource, and zeros.
    """
    windows, layout = setup.windows, setup.layout
    fields = Fields.of(*cell, filters, setup.shares)
    smoothers = smoothers_of(windows, setup.frame, layout)
    rms = _least_rms(cell.rms) * setup.shares[:, None, None]
    floor = jnp.sqrt(jnp.sum(rms**2 * filters.variance[:, 1, DETECTING, None, None], 0))
    floor = jnp.repeat(jnp.repeat(_SEED_SHARE * FLOOR * floor, _BLOCK, 0), _BLOCK, 1)
    pixels, count = seeds(*jax.lax.stop_gradient((fields.combined[0], floor, smoothers[0])), layout)

    def rows_of(pixels: Array, used: Array) -> Calibration:
        return _rows(peaks_from(pixels, fields, smoothers, windows, layout), used, filters, setup)

    pages = pixels.reshape(2, -1, PAGE).swapaxes(0, 1)
    used = (jnp.arange(layout.capacity) < count).reshape(-1, PAGE)
    shapes = jax.eval_shape(rows_of, pages[0], used[0])
    empty = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    def page(given: tuple[Array, Array]) -> Calibration:
        return jax.lax.cond(given[1][0], rows_of, lambda *_: empty, *given)

    rows = jax.lax.map(page, (pages, used))
    rows = jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), rows)
    detected = first_of_its_place(rows.centroid, rows.snr != 0, layout.side)
    rows = jax.tree.map(lambda values: jnp.where(detected, values.T, values.dtype.type()).T, rows)
    flags = jnp.where(detected, rows.flags, int(Flag.NoSource))
    return replace(rows, flags=flags | int(Flag.Overfull) * (count > layout.capacity)), count


def in_unit(rows: Calibration, unit: float) -> Calibration:
    """The rows, with their fluxes times the unit in which they were measured."""
    fluxes = ("flux", "flux_dg", "band_flux", "band_flux_err", "band_flux_dg")
    return replace(rows, **{name: getattr(rows, name) * unit for name in fluxes})


def _least_rms(rms: Array) -> Array:
    """The least rms in each block of pixels and the eight around it."""
    side = rms.shape[-1] // _BLOCK
    blocks = jnp.where(rms > 0, rms, jnp.inf).reshape(len(rms), side, _BLOCK, -1).min(2)
    blocks = blocks.reshape(len(rms), side, side, _BLOCK).min(-1)
    return jax.lax.reduce_window(blocks, jnp.inf, jax.lax.min, (1, 3, 3), (1, 1, 1), "SAME")


def _rows(peaks: Maxima, used: Array, filters: Filters, setup: Setup) -> Calibration:
    place = peaks.surroundings
    real = used & peaks.found & (place.variance > 0).all(0)
    variance = jnp.where(real, place.variance, 1)

    def rms(unit_variance: Array) -> Array:
        return jnp.sqrt(jnp.sum((setup.shares**2 * unit_variance)[:, None] * variance, 0))

    noise = PeakNoise(
        detection=rms(filters.variance[:, 1, DETECTING]),
        curvature=jnp.stack([rms(filters.shape_variance[:, k]) for k in (DETECTING, MAIN, WIDE)]),
        flux=rms(filters.variance[:, 0, MAIN]),
    )
    star = jnp.sum(setup.shares[:, None] * filters.star[..., MAIN], 0)
    real &= peaks.sums.shape[DETECTING, 0] > FLOOR * noise.detection
    # Places with no peak are given a star, so that no NaN reaches a gradient.
    sums = jnp.where(real, peaks.sums.shape, jnp.array([[1.0], [0], [0], [-1], [0], [-1]], "f4"))
    found, change = jax.linearize(lambda sums: estimate(sums, noise, star, setup.windows), sums)
    by_shear = jax.vmap(change, out_axes=-1)(jnp.where(real, peaks.by_shear.shape, 0))
    real &= found.weight > _LEAST_WEIGHT

    weight = jnp.where(real, found.weight, 1)
    response = by_shear.e + found.e[..., None] * by_shear.weight / weight[:, None]
    clear = clearance(place)
    masked = jnp.maximum(place.masked, place.holed) > _NOTICED_MASK
    to_flux = 1 / filters.star[:, 0, PHOTOMETRIC]
    return Calibration(
        e=found.e.T,
        weight=weight * clear,
        response=response.swapaxes(0, 1),
        snr=jnp.where(real, found.snr, 0),
        size=found.size,
        flux=found.flux,
        snr_dg=by_shear.snr,
        size_dg=by_shear.size,
        flux_dg=by_shear.flux,
        centroid=peaks.xy.T,
        flags=(int(Flag.Masked) * masked | int(Flag.Uncalibrated) * (clear == 0)).astype("i4"),
        ok=clear > 0,
        band_flux=peaks.sums.flux.T * to_flux,
        band_flux_err=jnp.sqrt(variance.T * filters.variance[:, 1, PHOTOMETRIC]) * to_flux,
        band_flux_dg=peaks.by_shear.flux.T * to_flux[:, None],
        masked_fraction=place.masked,
    )
