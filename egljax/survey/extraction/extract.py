"""The first pass over an image, from its pixels to its sky, objects and PSF."""

from dataclasses import dataclass, replace

import numpy as np

from egljax.cleaning.artefacts import Artefacts, find_artefacts
from egljax.cleaning.streaks import Kind
from egljax.data.image import Image
from egljax.noise.model import Noise
from egljax.psf.model import PolynomialPsf, PsfModel, RegionalPsf
from egljax.survey.extraction.borders import RegionMap
from egljax.survey.extraction.detection import detect
from egljax.survey.extraction.given_psf import stars_beside
from egljax.survey.extraction.segments import Segmentation
from egljax.survey.extraction.sky import CleanImage, Sky, measure_sky
from egljax.survey.extraction.star_psf import psf_from_stars
from egljax.survey.extraction.stars import STAR, StarField
from egljax.survey.settings import SurveySettings

#: A lean pass finds only what is this many times above the usual threshold.
_LEAN_THRESHOLD = 1.6


@dataclass(frozen=True)
class Extraction:
    """What was found on an image. It is small beside the pixels."""

    sky: Sky
    segmentation: Segmentation
    objects: np.ndarray
    """OBJECT rows."""
    clipped: np.ndarray
    """The flat places of the saturated pixels that the header did not tell of."""
    stars: np.ndarray
    """STAR rows."""
    star_psf: PolynomialPsf | RegionalPsf | None
    artefacts: Artefacts = Artefacts()  # noqa: RUF009
    psf_regions: RegionMap | None = None
    """Where the PSF is known, if it jumps."""

    @property
    def correlation(self) -> np.ndarray | None:
        """The noise's correlation at each lag, with 1 in the middle; None if it is white."""
        return self.sky.correlation

    @property
    def psf_degree(self) -> int | None:
        """The degree of the stars' PSF, which may be lower than was asked for."""
        return None if self.star_psf is None else int(self.star_psf.powers.max())

    def frame(self, pixels: Image) -> CleanImage:
        """Rows of the image, ready to be measured."""
        frame = self.sky.subtract(self.artefacts.applied_to(pixels), self.segmentation.shape[0])
        return _with_saturated(frame, self.clipped)

    def with_star_psf(
        self,
        frame: CleanImage,
        settings: SurveySettings,
        star_xy: np.ndarray | None,
        *,
        strict: bool = False,
    ) -> tuple["Extraction", list[str]]:
        """Add the stars, which ``star_xy`` may list, and their PSF; with notes on them."""
        model, stars, regions, notes = psf_from_stars(
            self._star_field(frame, star_xy), settings, strict=strict
        )
        return replace(self, stars=stars, star_psf=model, psf_regions=regions), notes

    def with_stars_beside(
        self, frame: CleanImage, psf: PsfModel, star_xy: np.ndarray | None
    ) -> "Extraction":
        """Add the stars, beside a PSF that was made without them."""
        stars, regions = stars_beside(self._star_field(frame, star_xy), psf)
        return replace(self, stars=stars, psf_regions=regions)

    def _star_field(self, frame: CleanImage, star_xy: np.ndarray | None) -> StarField:
        labels = self.segmentation.rows(0, len(frame.image))
        listed = None if star_xy is None else self.segmentation.nearest(star_xy)
        return StarField(frame, labels, self.objects, listed, self.correlation)


def extract(
    pixels: Image,
    settings: SurveySettings,
    *,
    segmentation: np.ndarray | None = None,
    find_saturation: bool = True,
    lean: bool = False,
) -> tuple[Extraction, CleanImage, list[str]]:
    """The sky and the objects of a whole image, the image without its sky, and notes.

    A ``lean`` pass finds only the brighter objects, and does not deblend them.
    """
    sky, notes = measure_sky(pixels, settings)
    frame = sky.subtract(pixels, len(pixels.counts))
    artefacts = _artefacts(frame) if settings.clean and sky.noisy else Artefacts()
    if artefacts.corrections:
        # They are in the first sky and its noise.
        del frame
        # A saturated star is known by its bleed trail, so that is masked after the detection.
        pixels = artefacts.without(Kind.BLEED_TRAIL).applied_to(pixels)
        sky, notes = measure_sky(pixels, settings)
        frame = sky.subtract(pixels, len(pixels.counts))
    threshold = settings.threshold * (_LEAN_THRESHOLD if lean else 1)
    labels, objects, clipped = detect(
        frame, sky, threshold, segmentation, deblend=not lean, find_saturation=find_saturation
    )
    told = labels[frame.saturated] if len(clipped) else []
    if count := len(np.setdiff1d(labels.ravel()[clipped], told)):
        notes.append(
            f"{count} of its objects look saturated, though the header gives no such level, and "
            "are flagged; --saturation sets the level"
        )
    if artefacts.note:
        notes.append(artefacts.note)
    no_stars = np.zeros(0, STAR)
    found = Extraction(sky, Segmentation.of(labels), objects, clipped, no_stars, None, artefacts)
    if artefacts.streaks is not None:
        frame = frame._replace(good=frame.good & artefacts.streaks.clear(frame.good.shape))
    return found, _with_saturated(frame, clipped), notes


def _artefacts(frame: CleanImage) -> Artefacts:
    noise = Noise.from_inverse_rms(frame.inverse_rms)
    return find_artefacts(Image(frame.image, frame.good, frame.saturated, noise))[0]


def _with_saturated(frame: CleanImage, places: np.ndarray) -> CleanImage:
    places = places - frame.first_row * frame.good.shape[1]
    places = places[(places >= 0) & (places < frame.good.size)]
    if not len(places):
        return frame
    saturated = frame.saturated.copy()
    saturated.ravel()[places] = True
    return frame._replace(good=frame.good & ~saturated, saturated=saturated)
