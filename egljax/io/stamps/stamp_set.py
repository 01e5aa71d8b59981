"""A file of stamps together with its PSFs, weights and WCS."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from egljax.errors import InputError
from egljax.io.stamps.stamp_chunk import StampChunk, chunk_ranges
from egljax.io.stamps.stamp_file import StampFile, Stamps
from egljax.io.stamps.stamp_wcs import StampWcs

_WEIGHT_POWERS = {"ivar": 1, "variance": -1, "rms": -2}
#: SExtractor and SWarp mark the bad pixels of a variance or RMS map with 1e30.
_NO_DATA = 0.999e30


class StampSet:
    """Objects from an image file. Each other file holds one image for all, or one for each."""

    def __init__(
        self,
        image: StampFile,
        *,
        psf: StampFile | None = None,
        weight: StampFile | None = None,
        weight_type: str | None = None,
        noise: StampFile | None = None,
        frame: str | None = None,
    ) -> None:
        self._image = image
        given = {"psf": psf, "weight": weight, "noise": noise}
        self._others = {name: file for name, file in given.items() if file is not None}
        if noise is not None:
            _check_match(image, noise, "noise image", same_size=False)
        if psf is not None:
            _check_match(image, psf, "PSF", same_size=False)
        if weight is not None:
            _check_match(image, weight, "weight image", same_size=True)
            self._weight_power = _WEIGHT_POWERS[weight_type or weight.weight_type]
        self._wcs = StampWcs(image, frame)
        self.frame = self._wcs.frame
        self.ids = np.arange(len(image))
        self.has_psf = psf is not None
        self.has_weight = weight is not None
        self.meta: dict[str, Any] = {}
        self.flux_unit = next(image.spans())[0].header.get("BUNIT")

    def largest(self) -> tuple[int, int, int]:
        """The most exposures, rows and columns that any object has."""
        shapes = [(1, *self._image.shape(start))[-3:] for start in self._image.starts]
        exposures, height, width = map(max, zip(*shapes, strict=True))
        return exposures, height, width

    def ranges(self) -> Iterator[tuple[int, int]]:
        """Ranges of objects that fit in memory, in order."""
        pixels = self._image.pixel_counts()
        for file in self._others.values():
            if len(file) > 1:
                pixels = np.maximum(pixels, file.pixel_counts())
        return chunk_ranges(pixels)

    def read(self, start: int, stop: int) -> StampChunk:
        """A range of objects."""
        image = self._image.read(start, stop)
        data: dict[str, Any] = {"image": image}
        data |= {name: matching(file, image, start, stop) for name, file in self._others.items()}
        if self.has_weight and self._weight_power != 1:
            data["weight"] = _inverse_variance(data["weight"], self._weight_power)
        if self.frame == "sky":
            data["jacobian"] = self._wcs.jacobians(start, stop)[:, None]
        return StampChunk(
            ids=self.ids[start:stop],
            data=data,
            flags=np.zeros(stop - start, int),
            locate=lambda centroids: self._wcs.locate(start, centroids),
        )


def _inverse_variance(values: Any, power: int) -> Any:
    """Zero where the map has no data. A negative value stays negative, to be named as such."""
    if isinstance(values, list):
        return [_inverse_variance(stamp, power) for stamp in values]
    size = np.abs(values, dtype=float)
    known = (size > 0) & (size < _NO_DATA)
    return np.where(known, np.copysign(np.where(known, size, 1) ** power, values), 0)


def matching(file: StampFile, image: Any, start: int, stop: int) -> Stamps:
    """The file's one image, or else its images for these objects, one for each exposure."""
    if len(file) == 1 and len(file.shape(0)) == 2:
        return file.read(0, 1)[0]
    stamps = file.read(start, stop) if len(file) > 1 else [file.read(0, 1)[0]] * (stop - start)
    if isinstance(stamps, np.ndarray) and stamps.ndim == getattr(image, "ndim", None):
        return stamps
    return [
        np.broadcast_to(stamp, (*np.shape(pixels)[:-2], *stamp.shape[-2:])).copy()
        for stamp, pixels in zip(stamps, image, strict=True)
    ]


def check_count(file: StampFile, noun: str, objects: int, source: str) -> None:
    """Refuse a file that holds neither one image for all nor one for each object."""
    if len(file) not in (1, objects):
        advice = "give one for all, or one for each"
        if objects == 1 and len(file.starts) == len(file):
            hdu = source[source.rindex("[") :] if source.endswith("]") else "[1]"
            advice = f"pick one, as in '{file.name.partition('[')[0]}{hdu}'"
        raise InputError(
            f"{file.name} holds {len(file):,} {noun}s but {source} holds {objects:,} "
            f"stamp{'s' * (objects != 1)}: {advice}"
        )


def _check_match(image: StampFile, file: StampFile, noun: str, *, same_size: bool) -> None:
    check_count(file, noun, len(image), image.name)
    for index in sorted({*image.starts, *file.starts}):
        own, other = image.shape(index), file.shape(index if len(file) > 1 else 0)
        same_exposures = len(other) == 2 or other[:-2] == own[:-2]
        if not same_exposures or (same_size and other[-2:] != own[-2:]):
            raise InputError(
                f"stamp {index} of {image.name} has the shape {own}, "
                f"but its {noun} in {file.name} has the shape {other}"
            )
