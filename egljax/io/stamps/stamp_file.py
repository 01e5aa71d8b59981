"""Stamps in a FITS file, as one image, a cube or one per HDU: their pixels, PSFs and WCS.

Pixels stay on disk until a range of stamps is read.
"""

import bisect
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from egljax.errors import InputError, InputWarning
from egljax.io.blank_pixels import blank_stamps
from egljax.io.cards import celestial_wcs_key, has_plate_solution
from egljax.io.fits_file import quantization_steps, read_pixels
from egljax.io.hdus import HduInfo
from egljax.io.settings import ReadSettings, SipChoice
from egljax.psf.model import with_pixel_response

#: An array with the objects on its first axis, or a list of stamps of unequal sizes.
Stamps = np.ndarray | list[np.ndarray]
Convert = Callable[[np.ndarray, HduInfo], np.ndarray]
if TYPE_CHECKING:
    from egljax.io.wcs import SkyMapping


class StampFile:
    """The stamps of some HDUs, in order. Each is (H, W), or (exposures, H, W) in a 4-D HDU.

    ``layer`` takes one image from each cube, where that is a cube of bands.
    """

    def __init__(self, planes: Sequence[HduInfo], name: str, layer: int | None = None) -> None:
        self.planes, self.name, self.layer = planes, name, layer
        for plane in planes:
            if not 2 <= len(plane.hdu.shape) <= 4:
                raise InputError(
                    f"{plane.where} is {len(plane.hdu.shape)}-dimensional: stamps are "
                    "(y, x), (objects, y, x) or (objects, exposures, y, x)"
                )
        shapes = (plane.hdu.shape for plane in planes)
        counts = (shape[0] if len(shape) > 2 and layer is None else 1 for shape in shapes)
        self._starts = [0, *itertools.accumulate(counts)]

    def __len__(self) -> int:
        return self._starts[-1]

    def plane(self, index: int) -> HduInfo:
        """The HDU of one stamp. A file with one image has it for every stamp."""
        return self.planes[bisect.bisect_right(self._starts, index % len(self)) - 1]

    def shape(self, index: int) -> tuple[int, ...]:
        """The shape of one stamp."""
        return _stamp_shape(self.plane(index))

    @property
    def starts(self) -> list[int]:
        """The first stamp of each HDU."""
        return self._starts[:-1]

    def spans(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[HduInfo, int, int]]:
        """Each HDU that holds part of a range of stamps, with that part, counted in the file."""
        stop = len(self) if stop is None else stop
        first = bisect.bisect_right(self._starts, start) - 1
        for number in range(first, bisect.bisect_left(self._starts, stop)):
            low, high = self._starts[number : number + 2]
            yield self.planes[number], max(start, low), min(stop, high)

    def pixel_counts(self) -> np.ndarray:
        """The number of pixels in each stamp."""
        sizes = [math.prod(_stamp_shape(plane)) for plane in self.planes]
        return np.repeat(sizes, np.diff(self._starts))

    def read(
        self, start: int, stop: int, convert: Convert | None = None, *, blanked: bool = False
    ) -> Stamps:
        """A range of stamps as native floats, with BSCALE, BZERO and BLANK applied.

        ``blanked`` turns their padding into NaN too. Weights and masks are given instead as what
        ``convert`` makes of each HDU's stamps, which it gets as they are stored.
        """
        blocks, is_map = [], convert is not None
        for plane, low, high in self.spans(start, stop):
            first = self._starts[bisect.bisect_right(self._starts, low) - 1] - (self.layer or 0)
            rows = slice(low - first, high - first) if len(plane.hdu.shape) > 2 else slice(None)
            block = read_pixels(plane.hdu, rows, self.name, raw=is_map, is_map=is_map)
            if blanked:
                blank_stamps(block, quantization_steps(plane.hdu, rows))
            block = block.reshape(-1, *_stamp_shape(plane))
            blocks.append(block if convert is None else convert(block, plane))
        if len({block.shape[1:] for block in blocks}) > 1:
            return [stamp for block in blocks for stamp in block]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def matching(
        self, image: Stamps, start: int, stop: int, convert: Convert | None = None
    ) -> Stamps:
        """The file's one image, or else its images for these objects, one for each exposure."""
        if len(self) == 1 and len(self.shape(0)) == 2:
            return self.read(0, 1, convert)[0]
        if len(self) > 1:
            stamps = self.read(start, stop, convert)
        else:
            stamps = [self.read(0, 1, convert)[0]] * (stop - start)
        if isinstance(stamps, np.ndarray) and stamps.ndim == getattr(image, "ndim", None):
            return stamps
        return [
            np.broadcast_to(stamp, (*np.shape(pixels)[:-2], *stamp.shape[-2:])).copy()
            for stamp, pixels in zip(stamps, image, strict=True)
        ]

    def check_count(self, noun: str, objects: int, source: str) -> None:
        """Refuse a file that holds neither one image for all nor one for each object."""
        if len(self) not in (1, objects):
            advice = "give one for all, or one for each"
            if objects == 1 and len(self.starts) == len(self):
                hdu = source[source.rindex("[") :] if source.endswith("]") else "[1]"
                advice = f"pick one, as in '{self.name.partition('[')[0]}{hdu}'"
            raise InputError(
                f"{self.name} holds {len(self):,} {noun}s but {source} holds {objects:,} "
                f"stamp{'s' * (objects != 1)}: {advice}"
            )

    def __str__(self) -> str:
        first, last = self.planes[0], self.planes[-1]
        return f"{first.path.name}[{first.index}{f' to {last.index}' * (last is not first)}]"


def _stamp_shape(plane: HduInfo) -> tuple[int, ...]:
    shape = plane.hdu.shape
    return tuple(shape[1:] if len(shape) == 4 and shape[1] > 1 else shape[-2:])


class StampPsfs:
    """The PSF images of stamps, each with its oversampling.

    ``scales`` has the stamps' arcseconds a pixel, under the first stamp that has each.
    """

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


class StampWcs:
    """The celestial WCS of each HDU of stamps, where there is one.

    ``frame`` is 'sky' where every stamp has a WCS, unless 'pixel' is asked for.
    """

    def __init__(self, image: StampFile, frame: str | None, sip: SipChoice | None) -> None:
        self._image = image
        with warnings.catch_warnings(record=True) as caught:
            self._mappings = {plane: _mapping(plane, image, sip) for plane, _, _ in image.spans()}
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            warnings.warn(message, InputWarning, stacklevel=2)
        lacking = [low for plane, low, _ in image.spans() if self._mappings[plane] is None]
        self._any = len(lacking) < len(self._mappings)
        if lacking and frame == "sky":
            raise InputError(f"stamp {lacking[0]} of {image.name} has no WCS: use --frame pixel")
        if lacking and self._any and frame is None:
            message = f"stamp {lacking[0]} of {image.name} has no WCS: all shapes are in pixel axes"
            warnings.warn(message, InputWarning, stacklevel=2)
        self.frame = frame or ("pixel" if lacking else "sky")

    def jacobians(self, start: int, stop: int) -> np.ndarray:
        """Arcseconds west and north per pixel, at the centre of each stamp."""
        jacobians = np.empty((stop - start, 2, 2))
        for plane, low, high in self._image.spans(start, stop):
            if mapping := self._mappings[plane]:
                jacobians[low - start : high - start] = mapping.jacobian(_middle(plane)[None])
        return jacobians

    def places_of(self, other: "StampWcs", start: int, stop: int) -> np.ndarray:
        """Where the middle of each of another file's stamps lies in ours; NaN if far off."""
        places = np.empty((stop - start, 2))
        starts = {low for wcs in (self, other) for _, low, _ in wcs._image.spans(start, stop)}
        for low, high in itertools.pairwise([*sorted(starts), stop]):
            ours, theirs = self._image.plane(low), other._image.plane(low)
            middle, own, given = _middle(theirs), self._mappings[ours], other._mappings[theirs]
            if own and given:
                middle = own.to_pixel(given.to_sky(middle[None]))[0]
            elif ours.hdu.shape[-2:] != theirs.hdu.shape[-2:]:
                middle = np.full(2, np.nan)
            places[low - start : high - start] = middle
        return places

    def locate(self, start: int, centroids: np.ndarray) -> dict[str, np.ndarray]:
        """The position columns. A stamp without a centroid has the ra and dec of its centre."""
        columns = {"x": centroids[:, 0], "y": centroids[:, 1]}
        if not self._any:
            return columns
        radec = np.full(centroids.shape, np.nan)
        for plane, low, high in self._image.spans(start, start + len(centroids)):
            if mapping := self._mappings[plane]:
                rows = slice(low - start, high - start)
                xy = np.where(np.isfinite(centroids[rows]), centroids[rows], _middle(plane))
                radec[rows] = mapping.to_sky(xy)
        return columns | {"ra": radec[:, 0], "dec": radec[:, 1]}


def _middle(plane: HduInfo) -> np.ndarray:
    return (np.array([plane.hdu.shape[-1], plane.hdu.shape[-2]]) - 1) / 2


def _mapping(plane: HduInfo, image: StampFile, sip: SipChoice | None) -> "SkyMapping | None":
    if celestial_wcs_key(plane.hdu.header) is None and not has_plate_solution(plane.hdu.header):
        return None
    # astropy.wcs is slow to import, and most stamps have no use for it.
    from egljax.io.wcs import read_wcs

    return read_wcs(plane.hdu.header, plane.hdu.shape[-2:], image.name, plane.file, sip)
