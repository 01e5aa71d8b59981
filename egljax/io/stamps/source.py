"""What every reader of stamps gives: a source of chunks of objects, in one band or in several."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from egljax.data.observations import Observations, with_noise_level
from egljax.data.stacks import OnDisk
from egljax.errors import InputError
from egljax.flags import Flag

_PIXELS_AT_ONCE = 16_000_000
_OBJECTS_AT_ONCE = 8192
_NUMBERS = ("jacobian", "offset", "psf_oversampling")


@dataclass(frozen=True)
class StampChunk:
    """As many objects of a file of stamps as are held in memory at once."""

    ids: np.ndarray
    observations: Observations
    flags: np.ndarray
    """The flags that the file itself gives cause for."""
    locate: Callable[[np.ndarray], dict[str, np.ndarray]]
    """From the fitted centroids to the catalogue's columns x, y and, with a WCS, ra and dec."""


class StampSource(ABC):
    """An open file of objects."""

    name: str
    ids: np.ndarray
    frame: str
    has_psf: bool
    has_weight: bool
    flux_unit: str | None = None
    band: str = ""
    bands: Sequence[str] = ()
    """The names of the bands, if each object is there in several."""
    zero_point: float | None = None
    meta: dict[str, object]
    """Keys for the catalogue's header."""

    @abstractmethod
    def largest(self) -> tuple[int, int, int]:
        """The most exposures, rows and columns that any object has."""

    @abstractmethod
    def pixel_counts(self) -> np.ndarray:
        """Roughly how many pixels each object takes to hold."""

    @abstractmethod
    def read(self, start: int, stop: int) -> StampChunk:
        """The objects from ``start`` to ``stop``."""

    @abstractmethod
    def described(self) -> Iterator[tuple[str, str]]:
        """How it is read, as headings and words."""

    def align_with(self, first: "StampSource") -> None:
        """Take the world frame of another band of the same objects, or refuse to."""
        if type(first) is not type(self) or not np.array_equal(first.ids, self.ids):
            raise InputError(f"{self.name} and {first.name} do not hold the same objects")

    def ranges(self) -> Iterator[tuple[int, int]]:
        """Ranges of objects that fit in memory, in order."""
        return chunk_ranges(self.pixel_counts())


def chunk_ranges(pixel_counts: np.ndarray) -> Iterator[tuple[int, int]]:
    """Split objects, in order, into ranges that hold a bounded number of pixels."""
    cost = np.maximum(pixel_counts, _PIXELS_AT_ONCE // _OBJECTS_AT_ONCE)
    chunk = (np.cumsum(cost) - cost) // _PIXELS_AT_ONCE
    edges = np.flatnonzero(np.diff(chunk, prepend=-1, append=-1))
    return itertools.pairwise(edges.tolist())


class JoinedBands(StampSource):
    """A set of objects in several bands, as the exposures of one set of observations.

    Fluxes are on the zero point of the first band, if every band has one.
    """

    def __init__(self, sources: Sequence[StampSource]) -> None:
        self._sources, first = sources, sources[0]
        self.bands = [source.band for source in sources]
        if len(set(self.bands) - {""}) < len(sources):
            raise InputError(
                f"{first.name} and {sources[1].name} are both images: `egljax fit` takes one file "
                "of stamps, or one for each band (see --band). Give others with --psf or --weight"
            )
        for source in sources:
            source.align_with(first)
            for member, noun in {"has_psf": "a PSF", "has_weight": "weights"}.items():
                if getattr(source, member) != getattr(first, member):
                    raise InputError(f"of {first.name} and {source.name}, only one has {noun}")
        zero_points = np.array([source.zero_point for source in sources], float)
        known = not np.isnan(zero_points).any()
        self._flux_scales = (
            10 ** (0.4 * (zero_points - zero_points[0])) if known else np.ones(len(sources))
        )
        self.zero_point = first.zero_point if known else None
        self.name, self.ids, self.frame, self.meta = first.name, first.ids, first.frame, first.meta
        self.has_psf, self.has_weight, self.flux_unit = (
            first.has_psf,
            first.has_weight,
            first.flux_unit,
        )

    def largest(self) -> tuple[int, int, int]:
        exposures, heights, widths = zip(
            *(source.largest() for source in self._sources), strict=True
        )
        return sum(exposures), max(heights), max(widths)

    def pixel_counts(self) -> np.ndarray:
        return np.sum([source.pixel_counts() for source in self._sources], 0)

    def described(self) -> Iterator[tuple[str, str]]:
        for source in self._sources:
            yield source.band, "; ".join(f"{name} {words}" for name, words in source.described())

    def read(self, start: int, stop: int) -> StampChunk:
        """A range of objects. A band with no usable cutout of one is left out of it."""
        chunks = [source.read(start, stop) for source in self._sources]
        flags = np.stack([chunk.flags for chunk in chunks], -1)
        used = flags & int(Flag.BadInput) == 0
        used[:, 0] |= ~used.any(1)
        leading = used.argmax(1)
        parts = [chunk.observations for chunk in chunks]
        images = [part.image for part in parts if not isinstance(part.image, OnDisk)]
        # For each object, the band and the place in it of each exposure.
        exposures = [
            [(k, n) for k in np.flatnonzero(bands).tolist() for n in range(len(images[k][row]))]
            for row, bands in enumerate(used)
        ]

        def gathered(member: str) -> list[list[np.ndarray]] | None:
            stacks = list(map(attrgetter(member), parts))
            if any(stack is None for stack in stacks):
                return None
            return [
                [stacks[k][row][n % len(stacks[k][row])] for k, n in pairs]
                for row, pairs in enumerate(exposures)
            ]

        weights = gathered("weight")
        # One number for all comes back as an image of one pixel.
        uniform = weights and weights[0][0].shape == (1, 1)
        observations = Observations(
            gathered("image"),
            float(weights[0][0][0, 0]) if weights and uniform else weights,
            psf=gathered("psf"),
            correlation=gathered("correlation"),
            **{member: [np.array(row) for row in gathered(member) or ()] for member in _NUMBERS},
            flux_scale=[self._flux_scales[[k for k, _ in pairs]] for pairs in exposures],
            band=[[self.bands[k] for k, _ in pairs] for pairs in exposures],
            bands=self.bands,
            guess=np.array([parts[k].guess[row] for row, k in enumerate(leading)]),
        )
        if all(part.weight_is_mask for part in parts):
            rms = [np.array(row) for row in gathered("noise.unit") or ()]
            observations = with_noise_level(observations, rms)

        def locate(centroids: np.ndarray) -> dict[str, np.ndarray]:
            found = [chunk.locate(centroids) for chunk in chunks]
            rows = np.arange(len(leading))
            return {
                name: np.stack([place.get(name, values) for place in found])[leading, rows]
                for name, values in found[0].items()
            }

        return StampChunk(
            chunks[0].ids, observations, np.bitwise_or.reduce(flags * used, 1), locate
        )
