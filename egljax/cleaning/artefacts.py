"""``find_artefacts``: the stripes, trails and spikes of an image."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from egljax.cleaning.binning import Binned
from egljax.cleaning.contrast import Contrast
from egljax.cleaning.lattice import in_rows, peaks
from egljax.cleaning.spikes import find_spikes
from egljax.cleaning.streaks import Kind, Streak, Streaks
from egljax.cleaning.stripe_search import has_fine_stripes, refined_angle, stripe_angle
from egljax.cleaning.stripes import SkyPixels, Stripes, fit_stripes
from egljax.cleaning.trails import find_trails
from egljax.data.image import Correction, Image
from egljax.noise.level import roughness

#: The side of a bin in pixels, which is about a trail's width.
BIN = 4
#: An image with a side of fewer pixels has too little sky to tell these from objects.
_SMALLEST = 96
_MOST_DIRECTIONS, _MOST_SEARCHES, _MOST_FITS = 5, 5, 4
#: Two directions of stripes part by at least so many pixels across the image.
_DISTINCT = 2.0
#: Stripes are fitted again while that brings the scatter of the bins below this share.
_SETTLED = 0.9
#: Bins that scatter so many times more than white noise would may show only light.
_ALL_LIGHT = 3.0
_ROWS = 64


@dataclass(frozen=True)
class Artefacts:
    """What the detector, the optics and passing satellites have left on an image."""

    stripes: Stripes | None = None
    streaks: Streaks | None = None

    @property
    def corrections(self) -> tuple[Correction, ...]:
        """For ``Image.corrections``. A clean image has none."""
        return tuple(one for one in (self.stripes, self.streaks) if one is not None)

    def removed_from(self, image: Image) -> Image:
        """The image with these corrections too."""
        if not self.corrections:
            return image
        return replace(image, corrections=image.corrections + self.corrections)

    def applied_to(self, image: Image) -> Image:
        """Rows of an image with new counts and a new mask, for those who read its arrays."""
        (height, width), first = image.shape, image.first_row
        counts, good = image.counts, image.good
        if self.stripes is not None:
            counts = counts.astype(np.result_type(counts, np.float32))
            for row in range(0, height, _ROWS):
                rows = slice(first + row, first + min(row + _ROWS, height))
                self.stripes.subtract(counts[row : row + _ROWS], (rows, slice(0, width)), 1.0)
        if self.streaks is not None:
            good = good.copy()
            self.streaks.mask(good, np.s_[first : first + height, 0:width])
        return replace(image, counts=counts, good=good)

    def without(self, kind: Kind) -> "Artefacts":
        """These, but for the streaks of one kind."""
        return replace(self, streaks=self.streaks and self.streaks.without(kind))

    @property
    def note(self) -> str:
        """What was done, in words; empty for a clean image."""
        counts = {kind: self.streaks.count(kind) for kind in Kind} if self.streaks else {}
        masked = ", ".join(
            f"{count} {kind.name.lower().replace('_', ' ')}{'s' * (count > 1)}"
            for kind, count in counts.items()
            if count
        )
        done = [f"masked {masked}"] * bool(masked) + ["subtracted stripes"] * bool(self.stripes)
        return " and ".join(done)


def find_artefacts(image: Image) -> tuple[Artefacts, Binned]:
    """The artefacts of an image with no sky, and its bins without them, in its ``typical_rms``.

    The noise need not be known: its weights give only the depth from place to place.
    """
    search = _Search(image)
    if min(image.shape) < _SMALLEST or search.contrast is None:
        return Artefacts(), search.binned
    binned, first = search.binned, search.contrast
    if has_fine_stripes(partial(image.pixels, unit=search.unit), image.shape):
        search.add_stripes(search.next_angle() or 0.0)
    search.find_streaks()
    # A trail is a ray in the spectrum too, so other stripes are sought with the trails masked.
    while len(search.angles) < _MOST_DIRECTIONS and (angle := search.next_angle()) is not None:
        search.add_stripes(angle)
        search.find_streaks()
    if search.angles and search.streaks:
        search.fit_stripes()
    if search.found.corrections and not _shows_noise(image, first):
        return Artefacts(), binned
    return search.found, search.binned


def _shows_noise(image: Image, contrast: Contrast) -> bool:
    """False for a model, or a lattice whose wings leave no sky. There any light is significant."""
    rough = roughness(image.whitened, image.shape, 50_000)
    if rough is None or not rough.noisy:
        return False
    return contrast.scatter < _ALL_LIGHT * rough.rms or not in_rows(peaks(contrast), 0.0)


class _Search:
    """What has been found so far, and the bins of the image without it."""

    def __init__(self, image: Image) -> None:
        self.image, self.unit = image, image.typical_rms
        self.angles: list[float] = []
        self.streaks: list[Streak] = []
        self._take(Artefacts())

    def _take(self, found: Artefacts) -> None:
        pixels = partial(found.removed_from(self.image).pixels, unit=self.unit)
        self.found, self.binned = found, Binned.of(pixels, self.image.shape, BIN)
        self.contrast = Contrast.of(self.binned, fill=found.streaks is None)

    def _sky(self, less: Artefacts) -> SkyPixels:
        """The pixels without some of the artefacts, between the objects that now show."""
        assert self.contrast is not None
        pixels = partial(less.removed_from(self.image).pixels, unit=self.unit)
        return SkyPixels.of(pixels, self.image.shape, self.binned, self.contrast)

    def next_angle(self) -> float | None:
        """The angle of any stripes that the bins still show, unless it has been fitted."""
        if self.contrast is None or (rough := stripe_angle(self.contrast)) is None:
            return None
        if in_rows(peaks(self.contrast), rough[0]):
            return None
        # A coadd's exposures may be turned by less than the rough angle can tell.
        angle = refined_angle(self._sky(self.found), *rough)
        least = 2 * _DISTINCT / max(self.image.shape)
        return None if any(abs(np.sin(2 * (angle - k))) < least for k in self.angles) else angle

    def add_stripes(self, angle: float) -> None:
        """Take out those of one more direction. Some may have passed for trails."""
        self.angles.append(angle)
        self.streaks, self.found = [], replace(self.found, streaks=None)
        # Strong stripes hide some objects and pass for others, so early fits serve to find those.
        for _ in range(_MOST_FITS):
            before = self.contrast
            self.fit_stripes()
            if not (before and self.contrast and self.contrast.scatter < _SETTLED * before.scatter):
                break

    def fit_stripes(self) -> None:
        """Fit each direction in turn."""
        if self.contrast is None:
            return
        found = replace(self.found, stripes=None)
        for angle in self.angles:
            stripes = fit_stripes(self._sky(found), angle, self.unit)
            found = replace(found, stripes=replace(stripes, others=found.stripes))
        self._take(found)

    def find_streaks(self) -> None:
        """Mask the stars' streaks, and then trails until no more show."""
        for turn in range(_MOST_SEARCHES + 1):
            if self.contrast is None:
                return
            if more := (find_trails if turn else find_spikes)(self.contrast):
                self.streaks += more
                self._take(replace(self.found, streaks=Streaks.of(self.streaks, self.binned)))
            elif turn:
                return
