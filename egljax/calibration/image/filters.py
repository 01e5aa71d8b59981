"""The filters that turn one band into two fields: the smoothed sky F, and its response Q.

With κ = k²/2, the image is deconvolved and multiplied by a round window W(κ). Noise is added
until its whole power N(κ) is round too. A shear G then changes F, about a point that moves with
the sky, by (∂·G∂) Q, where

    Q = W′ (sky + noise) + W (ln N)′/2 × noise.

The last term is there since real noise does not shear. The noise is unknown, but the added part,
scaled by N over its own power, has the same covariance with F, and stands in for it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Complex, Float

from egljax.calibration.image.layout import DETECTING, CellLayout, Windows
from egljax.calibration.image.pixels import warped
from egljax.geometry.ellipse import inverse

#: The added noise's share of the data's variance. Less would make the response noisier.
_ADDED = 0.1
#: The window ends before the PSF's transfer function falls below this.
_FAINTEST = 2e-3
#: It ends over a range of k of this, over the filters' reach, so that they die away within it.
_TAPER = 4.4
#: No mode is taken to have less than this share of the mean noise power.
_NOISE_FLOOR = 1e-3
#: The degree of ln N, as a polynomial in κ.
_DEGREE = 5


class Filters(NamedTuple):
    """One band's filters. Noise is in units of the pixels' rms."""

    modes: Complex[Array, "2 side side"]
    """The filters on the cell's modes: to F + iQ from image + i draw and from its conjugate."""
    variance: Float[Array, "2 4"]
    """The variance of F in each window, without the added noise and with it."""
    shape_variance: Float[Array, "4"]
    """The variance of σ² (F_xx − F_yy)/2."""
    star: Float[Array, "2 4"]
    """F and −∇²F/2 of a point source of unit flux."""
    warp: Float[Array, "2 3"] | None = None
    """Times a pixel's (x, y, 1), the offset at which the fields are read, of a pixel at most."""

    def fields(self, image: Array, draw: Array) -> Float[Array, "2 side side"]:
        """The fields F and Q. One complex FFT each way is quicker than two real ones."""
        modes = jnp.fft.fft2(jax.lax.complex(image, draw))
        conjugate = jnp.roll(modes[::-1, ::-1], 1, (0, 1)).conj()
        both = jnp.fft.ifft2(self.modes[0] * modes + self.modes[1] * conjugate)
        fields = jnp.stack([both.real, both.imag])
        return fields if self.warp is None else warped(fields, self.warp)


def design(
    psf: Float[Array, "height width"],
    middle: Float[Array, "2"],
    oversampling: Float[Array, ""],
    covariance: Float[Array, "lags lags"],
    frame: Float[Array, "2 2"],
    windows: Windows,
    layout: CellLayout,
) -> Filters:
    """The filters for a PSF, and for the covariance of two pixels at each separation."""
    count = 2 * layout.reach + 1
    k = (2 * np.pi / count * (np.arange(count) - layout.reach)).astype(psf.dtype)
    world = jnp.einsum("ji,jyx->iyx", inverse(frame), np.stack(np.meshgrid(k, k)))
    kappa = jnp.sum(world**2, 0) / 2

    x, y = (
        (np.arange(psf.shape[1 - axis], dtype=k.dtype) - middle[axis]) / oversampling
        for axis in (0, 1)
    )
    near = (abs(x) < layout.reach + 0.5) & (abs(y) < layout.reach + 0.5)[:, None]
    transfer = _transform(psf * near / psf.sum(), k, k, (y, x))
    transfer_power = transfer.real**2 + transfer.imag**2
    power = _transform(covariance, k, k).real
    noise = jnp.maximum(power, _NOISE_FLOOR * power.mean()) / jnp.maximum(
        transfer_power, _FAINTEST**2 / 16
    )
    deconvolution = transfer.conj() / jnp.maximum(transfer_power, _FAINTEST**2 / 16)

    cutoff, cutoff_slope = _cutoff(kappa, transfer_power, frame, _TAPER / layout.reach)
    gaussian = jnp.exp(-(windows.base**2) * kappa)
    window = gaussian * cutoff
    window_slope = gaussian * cutoff_slope - windows.base**2 * window

    first = windows.sigma[DETECTING] ** 2
    rounded, slope = _round_envelope(noise, first * kappa, cutoff)
    added = jnp.maximum(rounded - noise, _ADDED / 4 * noise)
    draw = jnp.sqrt(added)
    stand_in = window * first * slope / 2 * (noise + added) / draw
    modes = jnp.array(
        [
            [window * deconvolution, window * draw],
            [window_slope * deconvolution, window_slope * draw + stand_in],
        ]
    )
    # Kernels of a fixed reach give each pixel the same F and Q, whichever cell it lies in.
    f, q = _transform(modes, -k, -k).real / count**2
    of_image, of_draw = jax.lax.complex(f, q)
    kernels = jnp.stack([of_image - 1j * of_draw, of_image + 1j * of_draw]) / 2
    own = 2 * np.pi * np.fft.fftfreq(layout.side).astype(psf.dtype)

    def mean(values: Array) -> Array:
        return jnp.mean(values, (-2, -1))

    each = cutoff * jnp.exp(-(windows.sigma[:, None, None] ** 2) * kappa)
    return Filters(
        modes=_transform(kernels, own, own),
        variance=jnp.stack([mean(each**2 * noise), mean(each**2 * (noise + added))]),
        shape_variance=mean((each * kappa) ** 2 * (noise + added)) * windows.sigma**4 / 2,
        star=jnp.stack([mean(each), mean(each * kappa)]),
    )


def _transform(
    images: Array, down: np.ndarray, across: np.ndarray, places: tuple[Array, Array] | None = None
) -> Array:
    """Fourier transforms at these wave numbers; by default of whole pixels about the middle."""
    y, x = places or (np.arange(n, dtype=down.dtype) - (n - 1) / 2 for n in images.shape[-2:])
    exp = jnp.exp if places else np.exp
    rows, columns = exp(-1j * down[:, None] * y), exp(-1j * x[:, None] * across)
    return jnp.matmul(rows, jnp.matmul(images, columns, precision="highest"), precision="highest")


def _cutoff(kappa: Array, transfer_power: Array, frame: Array, width: float) -> tuple[Array, Array]:
    """A round taper that ends before the PSF or the pixels do, and its derivative by κ."""
    k = jnp.sqrt(2 * kappa + 1e-12)
    nyquist = math.pi / jnp.sqrt(jnp.sum(frame**2, 0)).max()
    blind = jnp.where(transfer_power < _FAINTEST**2, k, nyquist).min()
    end = jax.lax.stop_gradient(jnp.maximum(jnp.minimum(blind, nyquist) - 2.5 * width, 4 * width))
    past = (k - end) / width
    slope = -jnp.exp(-(past**2) / 2) / (math.sqrt(2 * math.pi) * width * jnp.maximum(k, width))
    return erfc(past / math.sqrt(2)) / 2, slope


def _round_envelope(noise: Array, kappa: Array, cutoff: Array) -> tuple[Array, Array]:
    """A smooth function of κ a little above the noise at every angle, and its log's derivative."""
    # Beyond the window, x levels off, so the polynomial cannot run away.
    x, x_slope = 1 - 2 * jnp.exp(-kappa / 6), jnp.exp(-kappa / 6) / 3
    weight = jnp.exp(-kappa) * cutoff**2

    def recur(terms: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        """Stieltjes's rule for polynomials that are orthonormal under the weight, with slopes."""
        before, last = terms
        raised = x * last + jnp.stack([0 * x, x_slope * last[0]])
        for known in (last, before):
            raised -= jnp.sum(weight * raised[0] * known[0]) * known
        return (last, raised / jnp.sqrt(jnp.sum(weight * raised[0] ** 2))), last

    first = jnp.stack([jnp.ones_like(x), 0 * x]) / jnp.sqrt(weight.sum())
    basis = jax.lax.scan(recur, (0 * first, first), length=_DEGREE + 1)[1]

    def fitted(values: Array) -> Array:
        return jnp.sum(jnp.sum(basis[:, :1] * weight * values, (2, 3), keepdims=True) * basis, 0)

    level = jnp.log(noise)
    # The amplitude of a cosine is π/2 times its mean size.
    top, slope = fitted(level + math.pi / 2 * jnp.sqrt((level - fitted(level)[0]) ** 2 + 1e-6))
    return (1 + _ADDED) * jnp.exp(jnp.minimum(top, level + 3)), slope
