"""The PSF images of stamps, each with its sampling."""

import warnings
from collections.abc import Mapping

import numpy as np

from egljax.io.settings import ReadSettings
from egljax.io.stamps.stamp_file import StampFile, Stamps
from egljax.psf.model import with_pixel_response


class StampPsfs:
    """``scales`` has the stamps' arcseconds a pixel, under the first stamp that has each."""

    def __init__(
        self,
        file: StampFile,
        settings: ReadSettings,
        scales: Mapping[int, float | None],
        count: int,
    ) -> None:
        self.file, self._missing = file, file.planes[0].psf_lacks_pixel(settings.psf_pixel)
        starts, factors, scale = sorted({*file.starts, *scales}), [], None
        with warnings.catch_warnings(record=True) as caught:
            for start in starts:
                scale = scales.get(start, scale)
                factors.append(
                    settings.psf_oversampling or file.plane(start).psf_oversampling(scale)
                )
        for warning in caught[:1]:
            warnings.warn(warning.message, stacklevel=2)
        self._factors = np.repeat(factors, np.diff([*starts, count]))

    def read(self, image: Stamps, start: int, stop: int) -> tuple[Stamps, np.ndarray | float]:
        """The PSFs of a range of objects, and their samples to a pixel."""
        psfs, factors = self.file.matching(image, start, stop), self._factors[start:stop]
        if (factors == factors[0]).all() and isinstance(psfs, np.ndarray):
            return sampled(psfs, factors[0], self._missing), float(factors[0])
        if self._missing:
            shared = getattr(psfs, "ndim", 3) == 2
            each = [psfs] * len(factors) if shared else psfs
            psfs = [
                with_pixel_response(np.asarray(psf), factor)
                for psf, factor in zip(each, factors, strict=True)
            ]
        return psfs, factors[:, None]

    def __str__(self) -> str:
        low, high = self._factors.min(), self._factors.max()
        sampling = f"{low:.4g}" + f" to {high:.4g}" * bool(high > low)
        pixel = "; the pixel's response is added" * self._missing
        which = "one for each" if len(self.file) > 1 else "one image"
        return f"{self.file}: {which}, oversampling {sampling}{pixel}"


def sampled(psf: np.ndarray, oversampling: np.ndarray | float, lacks_pixel: bool) -> np.ndarray:
    """PSF images as the fit takes them: with the response of a pixel."""
    return with_pixel_response(psf, float(oversampling)) if lacks_pixel else psf
