"""The same objects in several bands, as the exposures of one set of observations."""

from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np

from egljax.data.observations import Observations, with_noise_level
from egljax.data.stacks import OnDisk
from egljax.errors import InputError
from egljax.flags import Flag
from egljax.io.stamps.stamp_chunk import StampChunk, StampSource

_NUMBERS = ("jacobian", "offset", "psf_oversampling")


class JoinedBands(StampSource):
    """Fluxes are on the zero point of the first band, if every band has one."""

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
        """A band that has no usable cutout of an object is left out of it."""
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
