"""One fit with all that a picture of it needs, as numpy arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from egljax.flags import Flag

#: The deconvolved galaxy is drawn with at least this many samples across.
_FINE_SAMPLES = 200


@dataclass(frozen=True)
class Traced:
    """Every image is (exposures, H, W), less the sky. NaN marks the pixels that were left out."""

    result: Any
    image: np.ndarray
    model: np.ndarray
    mask: np.ndarray
    #: The basis ellipse at each step, in the world frame.
    path: Any
    jacobian: np.ndarray
    offset: np.ndarray
    gain: np.ndarray
    has_psf: bool

    @property
    def located(self) -> bool:
        """Whether the fit ended with a model, as it can even without a valid shape."""
        return bool(self.result.sigma > 0)

    def outline(self, exposure: int, radius: float, step: int | None = None) -> np.ndarray:
        """Pixels (x, y) along the final basis ellipse, or along that of one step."""
        if step is None:
            center, sigma, eta = self._center(), self.result.sigma, self.path.eta[-1]
        else:
            center, sigma, eta = (
                self.path.center[step],
                np.exp(self.path.mu[step]),
                self.path.eta[step],
            )
        size, turn = np.hypot(*eta), np.exp(0.5j * np.arctan2(eta[1], eta[0]))
        angle = np.linspace(0, 2 * np.pi, 100)
        own = np.exp(size / 2) * np.cos(angle) + 1j * np.exp(-size / 2) * np.sin(angle)
        points = radius * sigma * turn * own
        return self._to_pixels(center + np.stack([points.real, points.imag], -1), exposure)

    def galaxy(self, exposure: int) -> np.ndarray:
        """The model without the PSF, in an exposure's units and frame but on finer pixels."""
        import jax

        from egljax.basis import Expansion

        height, width = self.image.shape[1:]
        fine = -(-_FINE_SAMPLES // max(height, width))
        center = (self._to_pixels(self._center(), exposure) + 0.5) * fine - 0.5
        drawn = jax.jit(Expansion.draw, static_argnums=1)(
            Expansion(self.result.b, self.result.sigma, self.path.eta[-1]),
            (height * fine, width * fine),
            center,
            self.jacobian[exposure] / fine,
        )
        return np.asarray(drawn) * fine**2 * self.gain[exposure]

    def headline(self) -> str:
        """The outcome, on one line."""
        result, parts = self.result, ["No valid shape"]
        if result.ok:
            pairs = zip(("e₁", "e₂"), result.e, result.e_err, strict=True)
            parts = [f"{name} = {e:+.3f} ± {error:.3f}" for name, e, error in pairs]
        if self.located:
            parts += [f"S/N {result.snr:,.0f}", f"order {result.order}"]
            parts.append(f"χ² = {result.chi2:,.0f} for {result.dof:,.0f} degrees of freedom")
        return ",   ".join([*parts, *(str(flag.name) for flag in Flag(int(result.flags)))])

    def _center(self) -> np.ndarray:
        return self.jacobian[0] @ (self.result.centroid - self.offset[0])

    def _to_pixels(self, world: np.ndarray, exposure: int) -> np.ndarray:
        return world @ np.linalg.pinv(self.jacobian[exposure]).T + self.offset[exposure]


def trace_object(image: Any, weight: Any, **keywords: Any) -> Traced:
    """Fit one object, with the arguments of ``egljax.fit_stamp``."""
    import jax

    from egljax.solver import trace_stamp
    from egljax.solver.foreign import as_array

    trace = jax.device_get(trace_stamp(image, weight, **keywords))
    count = len(trace.model)

    def each(name: str, default: Any) -> np.ndarray:
        value = default if keywords.get(name) is None else keywords[name]
        return np.broadcast_to(np.asarray(value, float), (count, *np.shape(default)))

    pixels = np.reshape(as_array(image, "image"), trace.model.shape) - each("sky", 0)[:, None, None]
    usable = np.isfinite(pixels)
    if weight is not None and np.ndim(weight := as_array(weight, "weight")) >= 2:
        usable &= np.asarray(weight) > 0
    return Traced(
        result=trace.result,
        image=np.where(usable, pixels, np.nan),
        model=trace.model,
        mask=trace.mask,
        path=jax.tree.map(lambda values: values[: int(trace.steps)], trace.path),
        jacobian=each("jacobian", np.eye(2)),
        offset=each("offset", np.zeros(2)),
        gain=each("gain", 1),
        has_psf=keywords.get("psf") is not None,
    )
