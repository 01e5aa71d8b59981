"""Images of one filter on one grid: tiles if they cover different sky, and bands if the same."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from egljax.batch.images.coverage import blank_blocks, gap_distance
from egljax.survey.copies import noise_signs, read_counts, refusal, sharing_noise
from egljax.survey.inputs import Chip
from egljax.survey.settings import SurveySettings


class Division(NamedTuple):
    """The images of one grid, divided into tiles."""

    tiles: list[list[Chip]]
    refusal: str | None = None
    """Why they cannot be used together, if two are copies."""


def has_repeats(chips: Sequence[Chip]) -> bool:
    """Whether only the pixels can tell how these images of one grid go together."""
    return len({chip.ccd.band.lower() for chip in chips}) < len(chips)


def divide(chips: list[Chip], settings: SurveySettings) -> Division:
    """Read the images of one grid. Each tile gets the images of each filter that cover it best."""
    signs, covered = [], []
    for chip in chips:
        counts, good = read_counts(chip)
        signs.append(noise_signs(counts, good))
        covered.append(~blank_blocks(good.__getitem__, good.shape))
    # An image with no filter is a band of its own, unless its noise shows it to be part of another.
    filters: list[str | int] = [chip.ccd.band.lower() or k for k, chip in enumerate(chips)]
    for a, b in sharing_noise(chips, signs, settings):
        one_filter = chips[a].ccd.band.lower() == chips[b].ccd.band.lower()
        if not (one_filter and chips[a].ccd.wcs) or _alike(covered[a], covered[b]):
            return Division([], refusal(chips[a], chips[b]))
        filters = [filters[a] if name == filters[b] else name for name in filters]

    parts: dict[str | int, list[list[int]]] = defaultdict(list)
    for place, name in enumerate(filters):
        same = next((p for p in parts[name] if _alike(covered[p[0]], covered[place])), None)
        if same is None:
            parts[name].append([place])
        else:
            same.append(place)

    def tile_of(seed: list[int]) -> tuple[int, ...]:
        def fit(part: list[int]) -> tuple[bool, float]:
            ours, theirs = covered[seed[0]], covered[part[0]]
            return part is seed, np.sum(ours & theirs) / max(np.sum(ours | theirs), 1)

        return tuple(sorted(place for own in parts.values() for place in max(own, key=fit)))

    tiles = sorted({tile_of(part) for own in parts.values() for part in own})
    return Division([[chips[place] for place in tile] for tile in tiles])


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether neither of two images has data in a large gap of the other."""
    return bool(np.isinf(gap_distance(first ^ second)).all())
