"""One object, its fit and the fitted model's pixels, as a picture needs them."""

import math
from dataclasses import dataclass, fields
from functools import partial

import jax
import numpy as np

from egljax.basis import fourier_transform
from egljax.basis.expansion import Expansion
from egljax.batch.findings import report
from egljax.batch.fitting import fit_objects
from egljax.data.foreign import Given, Numbers
from egljax.data.observations import Observations, batch_of, of_one
from egljax.data.settings import FitSettings
from egljax.data.stacks import plane_of
from egljax.flags import Flag
from egljax.solver.result import FitResult

_MOST_FOLDS = 3


@dataclass(frozen=True)
class Stamp:
    """One object's data. Its members have an axis of exposures."""

    #: A batch of this one object.
    observations: Observations
    settings: FitSettings
    #: Each exposure less its sky. NaN marks the pixels that are left out.
    images: list[np.ndarray]
    jacobian: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, image: Given, weight: Given = None, **keywords: Given) -> "Stamp":
        """The object that these arguments of ``egljax.fit_stamp`` describe."""
        names = keywords.keys() & {field.name for field in fields(FitSettings)}
        settings = FitSettings(**{name: keywords.pop(name) for name in names})  # type: ignore[arg-type]
        keywords.pop("progress", None)
        data = of_one(image, weight=weight, **keywords)[None]
        settings.check_against(data)
        images = []
        for exposure in range(batch_of(data).exposures[0]):
            pixels = plane_of(data.image, 0, exposure).astype(float) - float(data.sky[0, exposure])
            usable = True if data.weight is None else plane_of(data.weight, 0, exposure) > 0
            images.append(np.where(np.isfinite(pixels) & usable, pixels, np.nan))
        return cls(data, settings, images, np.asarray(data.jacobian[0]), np.asarray(data.offset[0]))

    def fit(self) -> FitResult:
        """The object's fit."""
        result, problems = fit_objects(self.observations, self.settings)
        report(problems, self.observations)
        return result[0]

    def flux_scale(self, result: FitResult, exposure: int) -> float:
        """An exposure's counts for each unit of the model's flux."""
        flux_scale, band = float(self.observations.flux_scale[0, exposure]), self.observations.band
        if band is None or (fluxes := result.band_flux) is None:
            return flux_scale
        return flux_scale * float(fluxes[int(band[0, exposure])] / result.flux)

    def place(self, xy: Numbers, exposure: int) -> np.ndarray:
        """A pixel of the first exposure, in the pixels of another."""
        world = self.jacobian[0] @ (xy - self.offset[0])
        return np.linalg.pinv(self.jacobian[exposure]) @ world + self.offset[exposure]

    def outline(
        self, exposure: int, xy: Numbers, sigma: Numbers | float, eta: Numbers
    ) -> np.ndarray:
        """Pixels (x, y) along a world ellipse, whose centre is a pixel of the first exposure."""
        size, turn = np.hypot(*eta), np.exp(0.5j * np.arctan2(eta[1], eta[0]))
        angle = np.linspace(0, 2 * np.pi, 100)
        own = np.exp(size / 2) * np.cos(angle) + 1j * np.exp(-size / 2) * np.sin(angle)
        world = np.array([(sigma * turn * own).real, (sigma * turn * own).imag])
        return (np.linalg.pinv(self.jacobian[exposure]) @ world).T + self.place(xy, exposure)


def headline(result: FitResult) -> str:
    """The outcome of one fit, on one line."""
    parts = ["No valid shape"]
    if result.ok:
        pairs = zip(("e₁", "e₂"), result.e, result.e_err, strict=True)
        parts = [f"{name} = {e:+.3f} ± {error:.3f}" for name, e, error in pairs]
        parts += [f"S/N {result.snr:,.0f}", f"order {result.order}"]
        parts.append(f"χ² = {result.chi2:,.0f} for {result.dof:,.0f} degrees of freedom")
    return ",   ".join([*parts, *(str(flag.name) for flag in Flag(int(result.flags)))])


def galaxy(stamp: Stamp, result: FitResult, exposure: int, fine: int = 1) -> np.ndarray:
    """The model without the PSF, in an exposure's units, with ``fine`` samples to a pixel."""
    height, width = stamp.images[exposure].shape
    center = (stamp.place(result.centroid, exposure) + 0.5) * fine - 0.5
    drawn = jax.jit(Expansion.draw, static_argnums=1)(
        result.expansion, (height * fine, width * fine), center, stamp.jacobian[exposure] / fine
    )
    return np.asarray(drawn) * fine**2 * stamp.flux_scale(result, exposure)


def observed(stamp: Stamp, result: FitResult, exposure: int) -> np.ndarray:
    """The model as an exposure shows it."""
    psf = stamp.observations.psf
    oversampling = float(stamp.observations.psf_oversampling[0, exposure])
    if psf is None:
        return galaxy(stamp, result, exposure)
    height, width = stamp.images[exposure].shape
    # A finely sampled PSF has modes past the image's Nyquist limit, which fold back.
    folds = 2 if isinstance(psf, Expansion) else min(math.ceil(oversampling), _MOST_FOLDS)
    k = 2 * np.pi * np.fft.fftfreq(2 * max(height, width) * folds, 1 / folds)
    k_pixel = np.stack(np.meshgrid(k, k), -1)
    k_world = k_pixel @ np.linalg.pinv(stamp.jacobian[exposure])
    modes = np.asarray(_transform(int(result.expansion.order), result.expansion, k_world))
    modes = modes * np.exp(-1j * k_pixel @ stamp.place(result.centroid, exposure))
    if isinstance(psf, Expansion):
        own = Expansion(*(np.asarray(member)[0, exposure] for member in psf))
        transfer = np.asarray(_transform(own.order, own, k_world))
    else:
        image = np.nan_to_num(plane_of(psf, 0, exposure).astype(float))
        y, x = ((np.arange(side) - (side - 1) / 2) / oversampling for side in image.shape)
        sampled = (np.abs(k) < np.pi * oversampling)[:, None]
        rows, columns = (np.exp(-1j * np.outer(k, axis)) * sampled for axis in (y, x))
        transfer = rows @ image @ columns.T
    model = np.fft.ifft2(modes * transfer / transfer[0, 0]).real[::folds, ::folds] * folds**2
    return model[:height, :width] * stamp.flux_scale(result, exposure)


@partial(jax.jit, static_argnums=0)
def _transform(order: int, expansion: Expansion, k: np.ndarray) -> jax.Array:
    return (fourier_transform(order, k, expansion.ellipse) * expansion.b).sum(-1)
