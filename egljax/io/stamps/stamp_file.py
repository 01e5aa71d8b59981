"""Stamps in a FITS file: one image, a cube, or one stamp per HDU. Pixels stay on disk."""

import bisect
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from egljax.errors import InputError, InputWarning
from egljax.io.fits_file import HduKey, image_hdus, read_pixels, select_hdu

#: An array with the objects on its first axis, or a list of stamps of unequal sizes.
Stamps = np.ndarray | list[np.ndarray]

#: The names that pipelines give to the HDUs of a file that holds more than one kind of image.
_ROLES = {
    "image": ("SCI", "SCIENCE", "IMAGE", "DATA"),
    "weight": ("WHT", "WGT", "WEIGHT", "WEIGHTS", "IVAR", "INVVAR"),
    "variance": ("VAR", "VARIANCE"),
    "rms": ("ERR", "ERROR", "RMS", "SIGMA"),
    "PSF": ("PSF",),
    "noise": ("NOISE",),
    "other": ("DQ", "MASK", "MSK", "SEG", "BKG", "CTX"),
}


class StampFile:
    """The stamps of an open file, in order. Each is (H, W), or (exposures, H, W) in a 4-D HDU."""

    def __init__(self, hdus: fits.HDUList, key: HduKey | None, path: Path, role: str) -> None:
        self.name = f"{path}" if key is None else f"{path}[{_spelled(key)}]"
        self._hdus = _chosen_hdus(hdus, key, path, role)
        if not self._hdus:
            hint = "; a PSFEx or Piff model is for `egljax field`" * (role == "PSF")
            raise InputError(f"{self.name} holds no image{hint}")
        for hdu in self._hdus:
            if not 2 <= len(hdu.shape) <= 4:
                raise InputError(
                    f"{path}[{hdus.index(hdu)}] is {len(hdu.shape)}-dimensional: stamps are "
                    "(y, x), (objects, y, x) or (objects, exposures, y, x)"
                )
        counts = (hdu.shape[0] if len(hdu.shape) > 2 else 1 for hdu in self._hdus)
        self._starts = [0, *itertools.accumulate(counts)]

    def __len__(self) -> int:
        return self._starts[-1]

    def shape(self, index: int) -> tuple[int, ...]:
        """The shape of one stamp."""
        return _stamp_shape(self._hdus[bisect.bisect_right(self._starts, index) - 1])

    @property
    def starts(self) -> list[int]:
        """The first stamp of each HDU."""
        return self._starts[:-1]

    @property
    def weight_type(self) -> str:
        """What a weight map holds, by the name of its HDU: 'ivar', 'variance' or 'rms'."""
        name = self._hdus[0].name.upper()
        return next((kind for kind in ("variance", "rms") if name in _ROLES[kind]), "ivar")

    def spans(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[Any, int, int]]:
        """Each HDU that holds part of a range of stamps, with that part, counted in the file."""
        stop = len(self) if stop is None else stop
        first = bisect.bisect_right(self._starts, start) - 1
        for number in range(first, bisect.bisect_left(self._starts, stop)):
            low, high = self._starts[number : number + 2]
            yield self._hdus[number], max(start, low), min(stop, high)

    def pixel_counts(self) -> np.ndarray:
        """The number of pixels in each stamp."""
        sizes = [math.prod(_stamp_shape(hdu)) for hdu in self._hdus]
        return np.repeat(sizes, np.diff(self._starts))

    def read(self, start: int, stop: int) -> Stamps:
        """A range of stamps as native floats, with BSCALE, BZERO and BLANK applied."""
        blocks = []
        for hdu, low, high in self.spans(start, stop):
            first = self._starts[bisect.bisect_right(self._starts, low) - 1]
            rows = slice(low - first, high - first) if len(hdu.shape) > 2 else slice(None)
            blocks.append(read_pixels(hdu, rows, self.name).reshape(-1, *_stamp_shape(hdu)))
        if len({block.shape[1:] for block in blocks}) > 1:
            return [stamp for block in blocks for stamp in block]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def _spelled(key: HduKey) -> str:
    return ",".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _stamp_shape(hdu: Any) -> tuple[int, ...]:
    several_exposures = len(hdu.shape) == 4 and hdu.shape[1] > 1
    return tuple(hdu.shape[1:] if several_exposures else hdu.shape[-2:])


def _chosen_hdus(hdus: fits.HDUList, key: HduKey | None, path: Path, role: str) -> list[Any]:
    if key is not None:
        chosen = [select_hdu(hdus, key, path)]
        if isinstance(key, str):
            chosen = [hdu for hdu in hdus if hdu.name.upper() == key.upper()]
        return image_hdus(chosen)
    images = image_hdus(hdus)
    roles = {name: kind for kind, names in _ROLES.items() for name in names}
    kinds = [roles.get(hdu.name.upper()) for hdu in images]
    if len(set(kinds)) <= 1 or set(kinds) == {None, role}:
        return images
    if role == "weight":
        role = next((kind for kind in ("weight", "variance", "rms") if kind in kinds), role)
    wanted = role if role in kinds or role != "image" else None
    chosen = [hdu for hdu, kind in zip(images, kinds, strict=True) if kind == wanted]
    names = sorted({hdu.name for hdu, kind in zip(images, kinds, strict=True) if kind != wanted})
    if not chosen:
        raise InputError(
            f"{path} holds several kinds of image ({', '.join(names)}): "
            f"say which is the {role}, as in '{path}[{names[-1]}]'"
        )
    if role == "image":
        warnings.warn(
            f"{path}: the HDUs named {', '.join(names)} were not taken for galaxies",
            InputWarning,
            stacklevel=2,
        )
    return chosen
