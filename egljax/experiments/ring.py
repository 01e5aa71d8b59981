"""The ring test: how well a shape estimator recovers a known shear, free of shape noise."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import egljax
from egljax.errors import InputError
from egljax.experiments.means import Mean, m_and_c, mean
from egljax.experiments.ring_images import TURNS, RingImages, in_blocks
from egljax.sim.checks import as_distortion, as_finite, as_positive
from egljax.sim.stamps import displaced_guesses, noise_setting

#: A shape estimator, called as ``estimator(image, weight, psf=psf)``.
Estimator = Callable[..., Any]

_PILOT_RINGS = 16
_PIXELS_AT_ONCE = 2**23
#: The S/N that the weights imply when no noise is added.
_NOISE_FREE_SNR = 1000.0


@dataclasses.dataclass(frozen=True)
class RingResult:
    """The biases in ⟨e⟩ / responsivity = (1 + m) δ + c, with their standard errors."""

    m: float
    m_err: float
    c: np.ndarray
    """The additive bias as a distortion (2,); that of g is half of it."""
    c_err: np.ndarray
    responsivity: float
    e: float
    """The rms of the galaxy's |e|, as the estimator measures it with no noise and no shear."""
    scatter: float
    """The noise in one component of one object's shape."""
    scatter_err: float
    snr: float
    """The mean matched-filter S/N."""
    fits: int
    failed: float
    """The share of the fits that failed. The means are over the rest, as a survey's are."""

    def __str__(self) -> str:
        c = ", ".join(f"{c:+.5f} ± {err:.5f}" for c, err in zip(self.c, self.c_err, strict=True))
        return (
            f"m = {self.m:+.4f} ± {self.m_err:.4f}, c = ({c}), responsivity "
            f"{self.responsivity:.3f}; {round(self.failed * self.fits):,} of {self.fits:,} "
            "fits failed"
        )


def ring_test(
    galaxy: Any,
    psf: Any = None,
    *,
    estimator: Estimator | None = None,
    snr: float | None = None,
    nu: float | None = None,
    noise: float | None = None,
    delta: Any = (0.02, 0.0),
    rings: int = 250,
    cancel_noise: bool = True,
    responsivity: float | None = None,
    shape: int | tuple[int, int] = 48,
    seed: int = 0,
    guess_scatter: float | None = None,
    pixel_response: bool = True,
    bandwidth: float = 2.0,
    progress: Callable[[int, int], None] | None = None,
) -> RingResult:
    """Measure the multiplicative and additive shear bias of an estimator.

    A ring is one galaxy at four angles 45° apart, each drawn at the shears +δ and −δ. The noise is
    Gaussian, at a level that does not depend on the angle or the shear.
    Set it by one of snr, nu and noise.

    Args:
        galaxy: A profile from ``egljax.sim``; a batch of them, which take turns; or a function
            ``(angle, delta, center)`` that returns the noise-free stamp, PSF included, of a galaxy
            turned by ``angle`` radians, then sheared, and put at the pixel position (x, y).
        psf: A profile, an image, or None for native fits.
        estimator: Called as ``estimator(images, weights, psf=psf_image)``. It returns a FitResult,
            or distortions (objects, 2) with NaN for a failure. By default ``egljax.fit``.
        snr: The matched-filter S/N.
        nu: The significance that ``egljax.fit``, with its defaults, gives the noise-free galaxy.
        noise: The standard deviation in a pixel.
        delta: The shear as a distortion (δ₁, δ₂), which is about 2g; m is measured along it.
        rings: How many rings, rounded up so that each galaxy has as many. One costs 16 fits if
            noise is cancelled, and otherwise 8.
        cancel_noise: Give +δ and −δ the same noise, turn it with the galaxy through 90° if the
            stamp is square, and fit each stamp again with its noise negated. This leaves the
            expected m and c as they are and shrinks their errors.
        responsivity: What ⟨e⟩ is divided by. By default 1 − e²/2, from noise-free stamps.
            Give 0.5 for an estimator that returns a shear g.
        shape: The side, or (height, width), of the stamps and of a PSF profile's image.
        seed: Fixes the angles, pixel phases, noise and guesses.
        guess_scatter: Also pass the estimator ``guess=``, as ``sim.simulate`` makes it.
        pixel_response: As for ``sim.draw``.
        bandwidth: As for ``sim.draw``.
        progress: Called with the number of rings done and their total.
    """
    images = RingImages(galaxy, psf, shape, pixel_response=pixel_response, bandwidth=bandwidth)
    level_name, level = noise_setting(snr=snr, nu=nu, noise=noise)
    shear = np.asarray(as_distortion("delta", delta))
    if shear.ndim != 1 or not shear.any() or level.ndim:
        raise InputError("delta must be one pair that is not zero, and the noise level one number")
    if not isinstance(rings, numbers.Integral) or rings < 2:
        raise InputError(f"rings must be a whole number, at least 2, not {rings!r}")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}")
    if responsivity is not None:
        responsivity = float(as_positive("responsivity", responsivity))
    scatter = None if guess_scatter is None else float(as_finite("guess_scatter", guess_scatter))
    rings += -rings % images.kinds
    run = _Run(images, estimator or egljax.fit, scatter, np.random.default_rng(seed))

    sigma, mean_snr, e2 = run.pilot(level_name, float(level), rings)
    if responsivity is None and np.isnan(e2.value):
        raise InputError("the estimator fails on every noise-free stamp: give `responsivity`")
    noise_signs = (0,) if level_name is None else (1, -1) if cancel_noise else (1,)
    parts = []
    for some in run.groups(rings):
        parts.append(run.sheared(some, sigma, shear, noise_signs))
        if progress is not None:
            progress(int(some[-1]) + 1, rings)
    return _summary(np.concatenate(parts), shear, responsivity, e2, mean_snr)


def _shapes_from(estimator: Estimator, image: np.ndarray, weight: Any, **data: Any) -> np.ndarray:
    """An estimator's shapes as (objects, 2), with NaN in both columns of every failure."""
    result = estimator(image, weight, **data)
    if hasattr(result, "e") and hasattr(result, "ok"):
        result = np.where(np.asarray(result.ok)[:, None], result.e, np.nan)
    if np.shape(result) != (len(image), 2):
        raise InputError(
            f"the estimator must return a FitResult or shapes ({len(image)}, 2), "
            f"but gave {type(result).__name__} of shape {np.shape(result)}"
        )
    shapes: np.ndarray = np.ma.filled(np.ma.asarray(result, float), np.nan)
    return np.where(np.isfinite(shapes).all(-1, keepdims=True), shapes, np.nan)


@dataclasses.dataclass
class _Run:
    images: RingImages
    estimator: Estimator
    guess_scatter: float | None
    random: np.random.Generator

    def groups(self, rings: int) -> list[np.ndarray]:
        size = max(1, _PIXELS_AT_ONCE // (4 * TURNS * int(np.prod(self.images.shape))))
        size = 1 << size.bit_length() - 1
        return np.split(np.arange(rings), np.arange(size, rings, size))

    def pilot(self, name: str | None, level: float, rings: int) -> tuple[np.ndarray, float, Mean]:
        """From noise-free, unsheared rings: each galaxy's noise, the mean S/N and ⟨e²⟩."""
        kinds, psf = self.images.kinds, self.images.psf_image
        rows = []
        for some in self.groups(kinds * max(2, -(-max(_PILOT_RINGS, rings // 8) // kinds))):
            kind, angle, center = self.images.place(self.random, some)
            clean = self.images.draw(kind, angle, center, np.zeros(2, np.float32))
            signal = np.sqrt(np.sum(clean.astype(float) ** 2, (1, 2)))
            if not signal.all():
                raise InputError("the galaxy's image is blank")
            weight = (_NOISE_FREE_SNR / signal) ** 2
            sigma = np.full_like(signal, level) if name == "noise" else signal / level
            if name is None:
                sigma = weight**-0.5
            elif name == "nu":
                fit = egljax.fit(clean, weight, psf=psf)
                sigma = np.where(fit.ok, fit.nu, np.nan) / (level * np.sqrt(weight))
            e = _shapes_from(self.estimator, clean, weight, psf=psf)
            rows.append(np.stack([sigma, signal, np.sum(e**2, -1)], -1))
        # Axes: the repeats of each galaxy, its turns, the galaxies, the three quantities.
        by_kind = np.concatenate(rows).reshape(-1, kinds, TURNS, 3).swapaxes(1, 2)
        sigma, signal, _ = mean(by_kind).value.T
        if np.isnan(sigma).any():
            raise InputError("nu is undefined, for a fit of a noise-free stamp fails: give snr")
        snr = np.inf if name is None else np.mean(signal / sigma)
        e2 = mean(by_kind[..., 2].reshape(len(by_kind), -1))
        return sigma, float(snr), e2

    def sheared(
        self, rings: np.ndarray, sigma: np.ndarray, shear: np.ndarray, noise_signs: tuple[int, ...]
    ) -> np.ndarray:
        """Shapes with the axes (ring, turn, ±δ, sign of the noise, component)."""
        kind, angle, center = self.images.place(self.random, rings)
        clean = np.stack([self.images.draw(kind, angle, center, d) for d in (shear, -shear)], 1)
        noise = self._unit_noise(len(rings), cancel=noise_signs != (1,))
        noise *= sigma[kind, None, None, None].astype(np.float32)
        stamps = np.stack([clean + sign * noise for sign in noise_signs], 2)
        # Drawn in any case, so that estimators with and without guesses see the same noise.
        key = jax.random.key(self.random.integers(2**31))
        data: dict[str, Any] = {"psf": self.images.psf_image}
        if self.guess_scatter is not None:
            guesses = np.stack([self._guesses(key, clean[:, i], center) for i in (0, 1)], 1)
            data["guess"] = np.repeat(guesses.reshape(-1, 5), len(noise_signs), 0)
        weight = np.repeat(sigma[kind] ** -2, 2 * len(noise_signs))
        shapes = _shapes_from(self.estimator, stamps.reshape(-1, *clean.shape[2:]), weight, **data)
        return shapes.reshape(len(rings), TURNS, 2, len(noise_signs), 2)

    def _unit_noise(self, rings: int, cancel: bool) -> np.ndarray:
        """Deviates with the axes (ring and turn, ±δ, y, x); one for both shears if they cancel."""
        height, width = self.images.shape
        if not cancel or height != width:
            shape = (rings * TURNS, 1 if cancel else 2, height, width)
            return self.random.standard_normal(shape, np.float32)
        half = self.random.standard_normal((rings, TURNS // 2, height, width), np.float32)
        # Turning the noise with the galaxy leaves in c only what is not symmetric.
        return np.concatenate([half, np.rot90(half, -1, (2, 3))], 1).reshape(-1, 1, height, width)

    def _guesses(self, key: jax.Array, clean: np.ndarray, center: np.ndarray) -> np.ndarray:
        def block(rows: np.ndarray) -> jax.Array:
            own_key, pixels = jax.random.fold_in(key, rows[0]), np.eye(2, dtype=np.float32)
            return displaced_guesses(own_key, clean[rows], center[rows], pixels, self.guess_scatter)

        return in_blocks(block, len(clean))


def _summary(
    e: np.ndarray, shear: np.ndarray, responsivity: float | None, e2: Mean, snr: float
) -> RingResult:
    responsivity_error = 0.0 if responsivity else float(e2.error) / 2
    responsivity = responsivity or 1 - float(e2.value) / 2
    rings, shear = len(e), shear.astype(float)
    plus, minus = (mean(e[:, :, i].reshape(rings, -1, 2)) * (1 / responsivity) for i in (0, 1))
    m, c = m_and_c(plus, minus, shear)
    if e.shape[3] == 2:
        noise = (e[:, :, :, 0] - e[:, :, :, 1]) / 2
    else:
        noise = (e[:, :, 0] - e[:, :, 1] - (plus - minus).value * responsivity) / np.sqrt(2)
    scatter = mean(noise.reshape(rings, -1) ** 2 * np.isfinite(snr)).root()
    return RingResult(
        m=float(m.value),
        m_err=float(np.hypot(m.error, (1 + m.value) * responsivity_error / responsivity)),
        c=c.value,
        c_err=c.error,
        responsivity=responsivity,
        e=float(np.sqrt(e2.value)),
        scatter=float(scatter.value),
        scatter_err=float(scatter.error),
        snr=snr,
        fits=e.size // 2,
        failed=float(np.isnan(e).mean()),
    )
