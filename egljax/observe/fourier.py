"""α̂ and β̂ as sums over modes: of a stamp with stationary noise, or of an interferometer."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.basis import hermite
from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import cos_sin, each, total
from egljax.observe.exposures import (
    LARGE,
    SMALL,
    Exposures,
    PixelEllipse,
    combined,
    pixel_axes,
    sum_masked,
    sum_near,
)
from egljax.observe.lattice import Grid, Lattice, Modes
from egljax.observe.operator import STATIC, Coverage, Frame, Sums, by_power, gram, moments
from egljax.observe.psf import middle
from egljax.observe.scene import StampScene

_ROOT_2 = math.sqrt(2)
#: Weights that vary by more than this factor would misstate the errors.
_EVEN_WEIGHTS = 1.25
#: The share of the PSF's weighted power that may lie past the pixels' Nyquist limit.
_ALIASED = 1e-5
#: No mode is taken to have less than this share of the noise power at k = 0.
_POWER_FLOOR = 0.01
#: For that floor, the power at k = 0 is at least this many times a pixel's variance.
_LEAST_AT_ZERO = 0.2


def data_sums(order: int, data: Modes, inner: Array, outer: Array) -> Array:
    """Re Σ data × conj(transform of each Hermite product), to ``order``."""
    gaussian = jnp.exp(-inner * inner / 2)
    real, imag = (moments(order, inner, part, outer) for part in data.scaled(gaussian))
    return by_power(order, turned(real, imag))


def turned(real: Array, imag: Array) -> Array:
    """Re[i^(a+b) (real + i imag)[a, b]]."""
    turns = (1j ** np.indices(real.shape).sum(0)).round()
    return real * turns.real.astype(real.dtype) - imag * turns.imag.astype(real.dtype)


def mode_sums(order: int, data: Modes, weight: Array, inner: Array, outer: Array) -> Sums:
    """α̂ and β̂ over Hermite products, for weighted data about the basis's centre."""
    weighted = weight * jnp.exp(-inner * inner / 2) ** 2
    narrow = moments(2 * order + 2, _ROOT_2 * inner, weighted, _ROOT_2 * outer)
    # α̂ splits by parity.
    rows, columns = (sum(hermite.powers(top)) for top in (order + 2, order))
    signs = (1j ** np.subtract.outer(rows, columns)).real.round().astype(narrow.dtype)
    return Sums(gram(order, narrow) * signs, data_sums(order + 2, data, inner, outer))


class Spectrum(NamedTuple):
    """One exposure on its lattice, folded."""

    lattice: Lattice
    jacobian: Float[Array, "2 2"]
    offset: Float[Array, "2"]
    data: Modes  # weight × conj(PSF) × data
    weight: Float[Array, "rows columns"]  # weight × |PSF|²


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FourierOperator:
    """Sums over the modes of each exposure's lattice."""

    order: int = field(metadata=STATIC)
    grid: Grid = field(metadata=STATIC)
    spectra: Spectrum
    coverage: Coverage
    band: Float[Array, "exposures bands"] | None

    @classmethod
    def prepare(
        cls, scene: StampScene, anchor: Ellipse, *, order: int, radius: float, masked: bool
    ) -> "FourierOperator":
        """Transform the pixels that the basis reaches.

        With ``masked``, only those within ``radius`` σ, each with its weight: β̂ is then that of
        the pixel engine, and α̂ a cheap stand-in for it.
        """
        grid = Grid.for_order(order, radius if masked else 0.0)

        def one(scene: StampScene) -> tuple[Spectrum, Coverage]:
            exposure = scene.exposure
            outline, transfer = scene.lattice(grid, anchor)
            lattice, mask = Lattice.of(outline), scene.mask(anchor)
            if masked:
                near, needed, outline, reach = mask, radius - 1, mask, radius
            else:
                # An edge this far out moves η by under 1e-3, even for a de Vaucouleurs profile.
                near, needed = scene.convolved(anchor), max(math.sqrt(2 * order + 1) + 1, 3.7)
                outline, reach = outline, grid.reach
            level, uneven = _weight_level(exposure, near, needed)
            uneven |= near.clearance(exposure.extent) < needed
            if not masked:
                uneven |= _is_aliased(grid, lattice, transfer)

            def window(x: Array, y: Array, image: Array, weight: Array, share: Array) -> tuple:
                weighted = share * (weight if masked else level) * image
                modes = lattice.transform(
                    grid, weighted, x - lattice.center[0], y - lattice.center[1]
                )
                return modes, total(share), total(weighted * image)

            data, samples, power = sum_masked(window, exposure, outline, reach, LARGE)
            data, transfer = data.folded(grid), transfer.folded(grid)
            scale = lattice.cell(grid)
            if scene.noise is not None:
                scale = scale / grid.folded(relative_power(scene.noise, grid, lattice))
            spectrum = Spectrum(
                lattice,
                exposure.jacobian,
                exposure.offset,
                data.times(transfer.conjugate).scaled(scale),
                transfer.power * scale * level,
            )
            if scene.noise is not None:
                # Correlated pixels have no simple χ², so count the modes instead.
                kx, ky = lattice.wave_vectors(grid)
                sampled = grid.folded(jnp.maximum(abs(kx), ky) < math.pi)
                power = jnp.sum(sampled * data.power * scale) / jnp.where(level > 0, level, 1)
                samples = samples * sampled.sum().astype(power.dtype) * lattice.cell(grid)
            coverage = mask.coverage(exposure, radius, samples, power)
            return spectrum, coverage._replace(uneven=uneven & exposure.used)

        spectra, coverage = each(one)(scene)
        return cls(order, grid, spectra, combined(coverage), scene.exposure.band)

    def sums(self, ellipse: Ellipse) -> Sums:
        """α̂ and β̂ for a basis ellipse."""

        def one(spectrum: Spectrum) -> Sums:
            frame = Frame.of(ellipse, spectrum.jacobian, spectrum.offset)
            inner, outer, phase = spectrum.lattice.in_frame(self.grid, frame)
            data = spectrum.data.times(phase)
            return frame.own(self.order, mode_sums(self.order, data, spectrum.weight, inner, outer))

        return each(one)(self.spectra).total(self.band)


def _weight_level(exposure: Exposures, near: PixelEllipse, radius: float) -> tuple[Array, Array]:
    """The mean weight of the usable pixels near the object, and whether the weights vary."""

    def sums(x: Array, y: Array, image: Array, weight: Array, share: Array) -> tuple[Array, Array]:
        return total(share * weight), total(share)

    summed, count = sum_masked(sums, exposure, near, radius, SMALL)
    level, spread = summed / jnp.maximum(count, 1), math.sqrt(_EVEN_WEIGHTS)

    def odd(x: Array, y: Array, owned: Array, weight: Array) -> Array:
        inside = near.covers(x - near.center[0], y - near.center[1], radius)
        return total(inside & ((weight * spread <= level) | (weight > level * spread)))

    return level, sum_near(odd, near, radius, exposure.weight) > 0


def _is_aliased(grid: Grid, lattice: Lattice, transfer: Modes) -> Array:
    """Whether the model has power that the pixels fold back, which sums over modes would miss."""
    kx, ky = lattice.wave_vectors(grid)
    envelope = np.exp(-np.add.outer(grid.signed**2, grid.positive**2) / 2).astype(kx.dtype)
    power = transfer.power * envelope
    return jnp.sum(power * (jnp.maximum(abs(kx), ky) >= math.pi)) > _ALIASED * power.sum()


class Visibilities(NamedTuple):
    """Samples of ∫ I(x) exp(−i k·x), finite everywhere."""

    k: Float[Array, "2 samples"]
    value: Modes
    weight: Float[Array, " samples"]  # of the real part, and of the imaginary part

    def about(self, center: Array) -> Modes:
        """The weighted data, with their phase centre moved."""
        phase = Modes(*cos_sin(self.k[0] * center[0] + self.k[1] * center[1]))
        return self.value.times(phase).scaled(self.weight)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VisibilityOperator:
    """Weighted sums over visibilities."""

    order: int = field(metadata=STATIC)
    samples: Visibilities
    coverage: Coverage

    @classmethod
    def prepare(cls, samples: Visibilities, anchor: Ellipse, *, order: int) -> "VisibilityOperator":
        """There is no mask, so the anchor plays no part."""
        count = 2 * jnp.sum(samples.weight > 0, dtype=samples.weight.dtype)
        power, no = jnp.sum(samples.weight * samples.value.power), jnp.zeros((), bool)
        return cls(order, samples, Coverage(count, power, 0 * count, ~no, no, no))

    def sums(self, ellipse: Ellipse) -> Sums:
        """α̂ and β̂ for a basis ellipse."""
        (kx, ky), weight = self.samples.k, self.samples.weight
        frame = Frame.of(ellipse, jnp.eye(2, dtype=kx.dtype), jnp.zeros(2, kx.dtype))
        inner, outer = (frame.xx * kx + frame.yx * ky)[None], frame.yy * ky
        data = self.samples.about(ellipse.center)
        return frame.own(self.order, mode_sums(self.order, data, weight, inner, outer))


def relative_power(correlation: Array, grid: Grid, lattice: Lattice) -> Array:
    """The noise power of each mode, over that of white noise with the same variance in a pixel."""
    power = lattice.transform(grid, correlation, *pixel_axes(correlation, middle(correlation)))
    return jnp.maximum(power.real, _POWER_FLOOR * jnp.maximum(total(correlation), _LEAST_AT_ZERO))
