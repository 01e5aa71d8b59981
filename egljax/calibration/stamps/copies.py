"""Two deconvolved copies of an object, with the same light and independent noise.

Given noise a that is distributed as the data's own, d + αa and d − a/α are independent. The
first is measured. The second says how a shear would change the first, and the noise in that
answer then averages out, whatever the weights, masks and correlations. The first also gets the
noise that makes its own look the same after a quarter turn, so that it prefers no direction.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.calibration.stamps.draws import Seed, pixel_noise
from egljax.calibration.stamps.filling import fill, holes, only_if
from egljax.calibration.stamps.projection import CELL, GRID, K_SQUARED, Axes, as_waves
from egljax.calibration.stamps.window import CLEARANCE, Window
from egljax.geometry.numerics import contract, each, total
from egljax.observe.exposures import Exposures, pixel_axes
from egljax.observe.lattice import Lattice, Modes
from egljax.observe.psf import Psf, middle

#: α, the added noise's σ over the data's. Less would move noise from shapes to their responses.
_ADDED = 0.5
#: The first copy's variance, over the data's.
_VARIANCE_RATIO = 1 + _ADDED**2
#: Modes that the PSF passes less of than this are dropped.
_FAINTEST = 1e-3
#: The share of the window's response that dropped modes may hold.
_MOST_DROPPED = 1e-4
#: A pixel with less than this share of the best one's weight is filled in.
_LEAST_WEIGHT = 1e-4

_GAUSSIAN = np.exp(-K_SQUARED / 2)


class Variances(NamedTuple):
    """The noise variances of the windowed sums, in units of ``Units.noise`` squared."""

    flux: Float[Array, ""]  # without the added noise
    quadrupole: Float[Array, ""]
    noisy_flux: Float[Array, ""]  # with it


class Bands(NamedTuple):
    """How each band's flux in the window comes from the exposures' parts of the whole."""

    factors: Float[Array, "exposures bands"]
    variance: Float[Array, " bands"]  # zero for a band with no usable exposure


class Copies(NamedTuple):
    """Each exposure's copies, times its share of the whole."""

    axes: Axes
    measured: Float[Array, "exposures waves waves"]
    sheared: Float[Array, "exposures waves waves"]


class Faults(NamedTuple):
    """Why an exposure cannot be used."""

    outside: Bool[Array, ""]
    edge: Bool[Array, ""]
    other: Bool[Array, ""]  # a hole, or a PSF that cannot be deconvolved


class _Pixels(NamedTuple):
    """One exposure's copies, and the noise that will make the first's isotropic."""

    first: Float[Array, "height width"]
    second: Float[Array, "height width"]
    symmetrising: Modes
    holed: Bool[Array, ""]


def make_copies(
    exposures: Exposures,
    psf: Psf,
    kernels: Array | None,
    noise_unit: Array,
    window: Window,
    seed: Seed,
) -> tuple[Copies, Variances, Faults, Bands | None]:
    """The copies, from the exposures that can be used. A fault is set only if none can."""

    def one(index: Array, exposure: Exposures, psf: Psf, kernel: Array | None) -> tuple:
        return _of_exposure(exposure, psf, kernel, noise_unit, window, seed.of_exposure(index))

    copies, noises, faults = each(one)(jnp.arange(len(exposures.used)), exposures, psf, kernels)
    usable = exposures.used & ~faults.edge & ~faults.other & (noises.quadrupole > 0)
    best = jnp.where(usable, noises.quadrupole, jnp.inf).min()
    share = jnp.where(usable, best / noises.quadrupole, 0)
    share = share / jnp.maximum(share.sum(), 1)

    def shared(waves: Array) -> Array:
        return jnp.where(usable[:, None, None], waves * share[:, None, None], 0)

    none, bands = ~usable.any(), None
    if exposures.band is not None:
        own = contract("x,xk->k", share, exposures.band)
        factors = exposures.band / jnp.where(own > 0, own, 1)
        variances = jnp.where(usable, noises.noisy_flux, 0)
        bands = Bands(factors, contract("x,xk->k", variances, (factors * share[:, None]) ** 2))
    return (
        copies._replace(measured=shared(copies.measured), sheared=shared(copies.sheared)),
        Variances(*(jnp.sum(jnp.where(usable, share**2 * variance, 0)) for variance in noises)),
        Faults(
            exposures.used.any() & (faults.outside | ~exposures.used).all(),
            none & (faults.edge & exposures.used).any(),
            none,
        ),
        bands,
    )


def _of_exposure(
    exposure: Exposures, psf: Psf, kernel: Array | None, unit: Array, window: Window, seed: Seed
) -> tuple[Copies, Variances, Faults]:
    footprint = window.footprint(exposure)
    lattice, dtype = Lattice.of(footprint), exposure.image.dtype
    x, y = pixel_axes(exposure.image, footprint.center)
    near = footprint.covers(x, y, GRID.reach)  # light from further out would wrap round
    inverse, band_limited = _inverse(
        psf.transfer(GRID, footprint, exposure.jacobian, GRID.reach, sharp=True), lattice
    )

    def deconvolved(image: Array) -> Modes:
        return lattice.transform(GRID, jnp.where(near, image, 0), x, y).times(inverse)

    valid = exposure.weight > _LEAST_WEIGHT * exposure.weight.max(0).max()
    rms = jnp.where(valid, jax.lax.rsqrt(exposure.weight), 0)
    across, down = jnp.exp(-x * x / footprint.xx), jnp.exp(-y * y / footprint.yy)

    def in_window(image: Array) -> Array:
        return jnp.sum(contract("y,yx->x", down, image) * across)

    variance = in_window(rms * rms) / in_window(valid)
    power = inverse.power * (2 * variance / lattice.cell(GRID))
    if kernel is not None:
        power *= lattice.transform(GRID, kernel, *pixel_axes(kernel, middle(kernel))).power
    isotropic = _VARIANCE_RATIO * jnp.maximum(power, _quarter_turn(power))
    amplitude = unit * jnp.sqrt(jnp.maximum(isotropic - _VARIANCE_RATIO * power, 0) / 2)
    symmetrising = Modes(*seed.normal(1, 2, amplitude.size, dtype).reshape(2, *amplitude.shape))

    noise = unit * rms * pixel_noise(seed, 0, exposure.image, kernel)
    image = jnp.where(valid, exposure.image, 0)
    columns, rows = pixel_axes(image, 0 * exposure.extent)
    masked = ~valid & near & (columns < exposure.extent[0]) & (rows < exposure.extent[1])[:, None]

    def repair(pixels: _Pixels) -> _Pixels:
        hole = holes(masked)
        spare = pixel_noise(seed, 2, image, kernel) * jnp.where(valid, rms, jnp.sqrt(variance))
        sides = jnp.sqrt(jnp.stack([footprint.xx, footprint.yy])) / window.sigma
        images = jnp.stack([pixels.first, pixels.second, jnp.where(valid, spare, 0)])
        first, second, refilled = fill(images, masked & ~hole, sides * window.psf_sigma)
        # A fill is noisier than the pixel was, along a column say: add as much at right angles.
        excess = deconvolved(jnp.where(masked & ~hole, refilled - spare, 0))
        turned = Modes(_quarter_turn(excess.real), _quarter_turn(excess.imag, odd=True))
        symmetrising = _sum(pixels.symmetrising, turned.scaled(unit * math.sqrt(_VARIANCE_RATIO)))
        return _Pixels(
            first, second, symmetrising, total(hole & footprint.covers(x, y, CLEARANCE)) > 0
        )

    first, second = image + _ADDED * noise, image - noise / _ADDED
    pixels = _Pixels(first, second, symmetrising.scaled(amplitude), jnp.zeros((), bool))
    pixels = only_if(total(masked) > 0, repair, pixels)
    measured = _sum(deconvolved(pixels.first), pixels.symmetrising)
    sheared = deconvolved(pixels.second)

    def summed(power: Array, kernel_squared: np.ndarray) -> Array:
        return total(power * (CELL**2 / 2 * kernel_squared).astype(dtype))

    clearance = footprint.clearance(exposure.extent)
    return (
        Copies(
            Axes.of(lattice, exposure.jacobian, window.sigma),
            as_waves(measured),
            as_waves(sheared),
        ),
        Variances(
            flux=summed(power, _GAUSSIAN**2),
            quadrupole=summed(isotropic, _GAUSSIAN**2 * K_SQUARED**2 / 8),
            noisy_flux=summed(isotropic, _GAUSSIAN**2),
        ),
        Faults(clearance < 0, clearance < CLEARANCE, pixels.holed | band_limited),
    )


def _inverse(transfer: Modes, lattice: Lattice) -> tuple[Modes, Array]:
    """1 / PSF, and whether too much of the window lies in modes that the data do not hold."""
    kx, ky = lattice.wave_vectors(GRID)
    kept = (transfer.power > _FAINTEST**2) & (jnp.maximum(abs(kx), ky) < math.pi)
    response = _GAUSSIAN * K_SQUARED
    dropped = total(jnp.where(kept, 0, (response / response.sum()).astype(kx.dtype)))
    inverse = transfer.conjugate.scaled(jnp.where(kept, 1 / transfer.power, 0))
    return inverse, dropped > _MOST_DROPPED


def _quarter_turn(values: Array, odd: bool = False) -> Array:
    """An even or odd function of k on the half plane, turned by 90°."""
    return jnp.concatenate([values[GRID.count :].T, values[: GRID.count].T * (-1 if odd else 1)])


def _sum(left: Modes, right: Modes) -> Modes:
    return Modes(left.real + right.real, left.imag + right.imag)
