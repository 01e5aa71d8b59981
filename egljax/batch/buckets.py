"""Stamps of mixed sizes fall into a few padded shapes, so that little is compiled."""

from bisect import bisect_left
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from egljax.backend.threads import fits_in_kernels
from egljax.data.stacks import Ragged, Shape, Stack, shapes_of
from egljax.solver.runner import SIDES

_EXPOSURES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
#: A bucket joins a larger one if it then has at most so many pixels, to save a compilation.
_SPARE_PIXELS = 4_000_000
#: Generated kernels are compiled so many times sooner than XLA's programs.
_SOONER = 4
#: A batch of up to so many stamps of mixed sizes is padded to these sides at least. That costs less
#: than a thirtieth of a compilation, and the next small batch needs none, whatever its sizes.
_FEW_STAMPS, COARSE_SIDES, COARSE_PSF = 500, (128, 256, 512, 1024), 64


class Bucket(NamedTuple):
    """Objects that are padded alike. Padding changes no result."""

    objects: np.ndarray
    exposures: int
    stamp: Shape
    least_psf: int = 0


def _rung(ladder: tuple[int, ...], value: int) -> int:
    return ladder[bisect_left(ladder, value)]


def sort_into_buckets(images: Stack) -> list[Bucket]:
    """Group the objects by padded shape."""
    if not len(images):
        return []
    if not isinstance(images, Ragged):
        side = _rung(SIDES, max(images.shape[2:]))
        return [Bucket(np.arange(len(images)), images.shape[1], (side, side))]
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    few = sum(map(len, images)) <= _FEW_STAMPS
    for index, row in enumerate(images):
        side = max([max(image.shape) for image in row])
        groups[_rung(_EXPOSURES, len(row)), _rung(COARSE_SIDES if few else SIDES, side)].append(
            index
        )

    def pixels(key: tuple[int, int]) -> int:
        return key[0] * key[1] ** 2

    spare = _SPARE_PIXELS // (_SOONER if fits_in_kernels() else 1)
    for key in sorted(groups, key=pixels):
        larger = [k for k in groups if k != key and k[0] >= key[0] and k[1] >= key[1]]
        if larger:
            target = min(larger, key=pixels)
            if len(groups[key]) * pixels(target) <= spare:
                groups[target] += groups.pop(key)
    return [
        Bucket(np.sort(which), x, (side, side), few * COARSE_PSF)
        for (x, side), which in groups.items()
    ]


def padded_shape(images: Stack, bucket: Bucket) -> Shape:
    """The shape to which a bucket's PSFs or noise images are padded."""
    objects = bucket.objects if isinstance(images, Ragged) else bucket.objects[:1]
    largest = max(max(shape) for k in objects for shape in shapes_of(images, k))
    side = _rung(SIDES, max(largest, bucket.least_psf))
    return side, side
