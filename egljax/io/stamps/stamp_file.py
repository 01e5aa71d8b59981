"""Stamps in a FITS file: one image, a cube, or one stamp per HDU. Pixels stay on disk."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from egljax.errors import InputError
from egljax.io.blank_pixels import blank_stamps
from egljax.io.fits_file import read_pixels
from egljax.io.hdus import HduInfo
from egljax.io.quantization import quantization_steps

#: An array with the objects on its first axis, or a list of stamps of unequal sizes.
Stamps = np.ndarray | list[np.ndarray]
Convert = Callable[[np.ndarray, HduInfo], np.ndarray]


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
        """Its one image, or else its images for these objects, one for each exposure."""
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
