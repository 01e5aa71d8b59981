"""Stamps of mixed sizes fall into a few padded shapes, so that little is compiled."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from egljax.batch.arguments import Argument, Census, Dense, Shape
from egljax.solver.settings import check_size

_SIDES = (32, 48, 64, 80, 96, 128, 192, 256, 384, 512, 768, 1024)
_EXPOSURES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
#: A bucket joins a larger one if it then has at most so many pixels, to save a compilation.
_SPARE_PIXELS = 4_000_000


class Bucket(NamedTuple):
    """Objects that are padded alike. Padding changes no result."""

    objects: np.ndarray
    exposures: int
    stamp: Shape


def _rung(ladder: tuple[int, ...], value: int) -> int:
    return next(rung for rung in ladder if rung >= value)


def sort_into_buckets(images: Argument, census: Census) -> list[Bucket]:
    """Group the objects by padded shape, refusing any that is past the limits."""
    if isinstance(images, Dense):
        check_size("each stamp", images.lead[1], *images.core)
        side = _rung(_SIDES, max(images.core))
        return [Bucket(np.arange(len(census)), images.lead[1], (side, side))]
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for index, exposures in enumerate(census.exposures):
        shapes = images.shapes(index, 1)
        for shape in shapes or [(0, 0)]:
            check_size(f"stamp {index}", exposures, *shape)
        side = max(max(shape) for shape in shapes)
        groups[_rung(_EXPOSURES, exposures), _rung(_SIDES, side)].append(index)

    def pixels(key: tuple[int, int]) -> int:
        return key[0] * key[1] ** 2

    for key in sorted(groups, key=pixels):
        roomier = [k for k in groups if k != key and k[0] >= key[0] and k[1] >= key[1]]
        if roomier:
            target = min(roomier, key=pixels)
            if len(groups[key]) * pixels(target) <= _SPARE_PIXELS:
                groups[target] += groups.pop(key)
    return [Bucket(np.sort(which), x, (side, side)) for (x, side), which in groups.items()]


def padded_shape(images: Argument, bucket: Bucket) -> Shape:
    """The shape to which a bucket's PSFs or noise images are padded."""
    objects = bucket.objects[:1] if isinstance(images, Dense) else bucket.objects
    shapes = {shape for index in objects for shape in images.shapes(index, 1)}
    for shape in shapes:
        check_size(f"a {images.name}", 1, *shape)
    side = _rung(_SIDES, max(max(shape) for shape in shapes))
    return side, side
