"""One object and its fit, as a picture needs them."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

import egljax
from egljax.errors import InputError
from egljax.flags import Flag


@dataclass(frozen=True)
class Stamp:
    """One object's data. Arrays have an axis of exposures, and images are less the sky."""

    #: All the arguments of ``egljax.fit``, for a batch of this one object.
    arguments: dict[str, Any]
    #: NaN marks the pixels that are left out.
    image: np.ndarray
    jacobian: np.ndarray
    offset: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, image: Any, weight: Any, **keywords: Any) -> "Stamp":
        """From the arguments of ``egljax.fit_stamp``."""
        from egljax.data.foreign import as_array, own_weight

        weight = own_weight(image) if weight is None else weight
        pixels = np.asarray(as_array(image, "image"))
        if pixels.ndim not in (2, 3):
            raise InputError(f"image must be (H, W) or (exposures, H, W), not {pixels.shape}")
        pixels = pixels.reshape(-1, *pixels.shape[-2:])
        if isinstance(keywords.get("psf"), list):
            keywords["psf"] = [keywords["psf"]]
        bound = inspect.signature(egljax.fit).bind(pixels[None], weight, **keywords)
        bound.apply_defaults()

        def each(name: str, default: Any) -> np.ndarray:
            value = default if keywords.get(name) is None else keywords[name]
            shape = (len(pixels), *np.shape(default))
            try:
                return np.broadcast_to(np.asarray(value, float), shape)
            except ValueError:
                raise InputError(f"{name} must have the shape {shape[1:]} or {shape}") from None

        usable = np.isfinite(pixels)
        if weight is not None and as_array(weight, "weight").shape[-2:] == pixels.shape[1:]:
            usable = usable & (np.asarray(as_array(weight, "weight")) > 0)
        shown = np.where(usable, pixels - each("sky", 0)[:, None, None], np.nan)
        frames = each("jacobian", np.eye(2)), each("offset", np.zeros(2))
        return cls(bound.arguments, shown, *frames, each("gain", 1))

    def place(self, xy: np.ndarray, exposure: int) -> np.ndarray:
        """A pixel of the first exposure, in the pixels of another."""
        world = self.jacobian[0] @ (xy - self.offset[0])
        return np.linalg.pinv(self.jacobian[exposure]) @ world + self.offset[exposure]

    def outline(self, exposure: int, xy: np.ndarray, sigma: float, eta: np.ndarray) -> np.ndarray:
        """Pixels (x, y) along a world ellipse, whose centre is a pixel of the first exposure."""
        size, turn = np.hypot(*eta), np.exp(0.5j * np.arctan2(eta[1], eta[0]))
        angle = np.linspace(0, 2 * np.pi, 100)
        own = np.exp(size / 2) * np.cos(angle) + 1j * np.exp(-size / 2) * np.sin(angle)
        world = np.array([(sigma * turn * own).real, (sigma * turn * own).imag])
        return (np.linalg.pinv(self.jacobian[exposure]) @ world).T + self.place(xy, exposure)


def headline(result: Any) -> str:
    """The outcome of one fit, on one line."""
    parts = ["No valid shape"]
    if result.ok:
        pairs = zip(("e₁", "e₂"), result.e, result.e_err, strict=True)
        parts = [f"{name} = {e:+.3f} ± {error:.3f}" for name, e, error in pairs]
        parts += [f"S/N {result.snr:,.0f}", f"order {result.order}"]
        parts.append(f"χ² = {result.chi2:,.0f} for {result.dof:,.0f} degrees of freedom")
    return ",   ".join([*parts, *(str(flag.name) for flag in Flag(int(result.flags)))])
