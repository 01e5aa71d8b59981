"""One object and its fit, as a picture needs them."""

from dataclasses import dataclass, fields

import numpy as np

from egljax.batch.fitting import fit_objects
from egljax.batch.reporting import report
from egljax.data.foreign import Given, Numbers
from egljax.data.observations import Observations, of_one
from egljax.data.stacks import Stack, rows_of
from egljax.flags import Flag
from egljax.solver.result import FitResult
from egljax.solver.settings import FitSettings


@dataclass(frozen=True)
class Stamp:
    """One object's data. Its members have an axis of exposures."""

    #: A batch of this one object.
    observations: Observations
    settings: FitSettings
    #: Less the sky. NaN marks the pixels that are left out.
    images: list[np.ndarray]
    jacobian: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, image: Given, weight: Given = None, **keywords: Given) -> "Stamp":
        """From the arguments of ``egljax.fit_stamp``."""
        names = keywords.keys() & {field.name for field in fields(FitSettings)}
        settings = FitSettings(**{name: keywords.pop(name) for name in names})  # type: ignore[arg-type]
        keywords.pop("progress", None)
        data = of_one(image, weight=weight, **keywords)[None]
        settings.check_against(data)
        images = []
        for exposure in range(len(rows_of(data.image, np.arange(1))[0])):
            pixels = own_image(data.image, exposure) - float(data.sky[0, exposure])
            usable = True if data.weight is None else own_image(data.weight, exposure) > 0
            images.append(np.where(np.isfinite(pixels) & usable, pixels, np.nan))
        return cls(data, settings, images, np.asarray(data.jacobian[0]), np.asarray(data.offset[0]))

    def fit(self) -> FitResult:
        """Its result."""
        result, problems = fit_objects(self.observations, self.settings)
        report(problems, self.observations)
        return result[0]

    def flux_scale(self, result: FitResult, exposure: int) -> float:
        """From the model's flux to an exposure's counts."""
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


def own_image(stack: Stack, exposure: int) -> np.ndarray:
    """One exposure's image, from a batch of one that has one for all or one for each."""
    images = rows_of(stack, np.arange(1))[0]
    return np.ma.filled(np.ma.asarray(images[exposure % len(images)], float), np.nan)


def headline(result: FitResult) -> str:
    """The outcome of one fit, on one line."""
    parts = ["No valid shape"]
    if result.ok:
        pairs = zip(("e₁", "e₂"), result.e, result.e_err, strict=True)
        parts = [f"{name} = {e:+.3f} ± {error:.3f}" for name, e, error in pairs]
        parts += [f"S/N {result.snr:,.0f}", f"order {result.order}"]
        parts.append(f"χ² = {result.chi2:,.0f} for {result.dof:,.0f} degrees of freedom")
    return ",   ".join([*parts, *(str(flag.name) for flag in Flag(int(result.flags)))])
