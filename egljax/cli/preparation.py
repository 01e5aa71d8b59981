"""What the command does to stamps before the fit, and what it says about that."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from egljax.batch.pedestal import find_pedestals
from egljax.cli.show import counted
from egljax.cli.stamp_options import StampOptions
from egljax.errors import InputWarning
from egljax.io.stamps.stamp_chunk import StampChunk


class Preparation:
    """Subtracts the sky from chunk after chunk, and tallies what it found."""

    def __init__(self, options: StampOptions) -> None:
        self._options = options
        self._stamps = _Pedestals("stamp", "--sky", options.sky)
        self._psfs = _Pedestals("PSF image", "--psf-sky", options.psf_sky)

    def keywords(self, chunk: StampChunk) -> dict[str, Any]:
        """The chunk's data as keywords of ``egljax.fit``. Its pixels are changed in place."""
        data = dict(chunk.data)
        self._stamps.subtract(data["image"], data.get("weight"))
        if "psf" in data:
            self._psfs.subtract(data["psf"], None)
        if self._options.noise is not None:
            data["weight"] = self._options.noise**-2
        return data

    def warn(self) -> None:
        """Name the pedestals that were removed, and those that were left."""
        self._stamps.warn()
        self._psfs.warn()


class _Pedestals:
    def __init__(self, noun: str, option: str, declared: float | None) -> None:
        self._noun, self._option, self._declared = noun, option, declared
        self._removed: list[np.ndarray] = []
        self._left: list[np.ndarray] = []

    def subtract(self, stamps: Any, weights: Any) -> None:
        for planes, usable in _alike(stamps, weights):
            levels: Any = np.full(len(planes), self._declared)
            if self._declared is None:
                found = find_pedestals(np.asarray(planes), usable)
                self._removed.append(found.level[found.certain])
                self._left.append(found.level[found.suspected])
                levels = np.where(found.certain, found.level, 0)
            for index in np.flatnonzero(levels):
                planes[index] -= levels[index]

    def warn(self) -> None:
        messages = (
            (self._removed, "removed a pedestal of {level} from {some}, judged by the border"),
            (self._left, "{some} may sit on a pedestal of {level}, too unclear to remove"),
        )
        for found, words in messages:
            levels = np.concatenate([np.zeros(0), *found])
            if levels.size:
                low, high = (f"{level:.5g}" for level in (levels.min(), levels.max()))
                level = low if low == high else f"about {np.median(levels):.4g} ({low} to {high})"
                said = words.format(level=level, some=counted(levels.size, self._noun))
                advice = f"give {self._option} to set the level yourself, or {self._option} 0"
                warnings.warn(f"{said}: {advice}", InputWarning, stacklevel=2)


def _alike(stamps: Any, weights: Any) -> Iterator[tuple[Any, np.ndarray | None]]:
    """Views of all the (H, W) images, grouped by size, with their pixels that have a weight."""
    shared = weights is None or (isinstance(weights, np.ndarray) and weights.ndim == 2)
    if isinstance(stamps, np.ndarray) and not isinstance(weights, list):
        planes = stamps.reshape(-1, *stamps.shape[-2:])
        yield planes, None if weights is None else (weights > 0).reshape(-1, *planes.shape[1:])
        return
    groups = defaultdict(list)
    for number, stamp in enumerate(stamps):
        images = [stamp] if getattr(stamp, "ndim", 3) == 2 else stamp
        weight = weights if shared else weights[number]
        for exposure, image in enumerate(images):
            own = weight if weight is None or weight.ndim == 2 else weight[exposure]
            groups[image.shape].append((image, own))
    for pairs in groups.values():
        usable = None if weights is None else np.array([weight > 0 for _, weight in pairs])
        yield [image for image, _ in pairs], usable
