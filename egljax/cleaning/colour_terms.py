"""The trends of PSF models that have a term in colour, as Piff's may."""

import re
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from egljax.cleaning.colour_trends import ChromaticPsfs, Trend
from egljax.cleaning.colours import MAGNITUDE, Locus
from egljax.cleaning.deconvolved import Deconvolved, Window
from egljax.cleaning.psf_changes import COUNT, Changes
from egljax.psf.model import PsfModel
from egljax.psf.size import typical_psf

#: The usual filters, from blue to red.
_FILTERS = "ugrizyjhk"
#: A model's slope is taken between so many magnitudes below and above its typical colour.
_STEP = 0.5


@runtime_checkable
class PsfWithColour(PsfModel, Protocol):
    """A model that may depend on the colour of the source."""

    @property
    def colour_term(self) -> tuple[str, float] | None:
        """The colour's name, and the value for which it draws; None if it has no such term."""

    def at_colour(self, colour: float) -> PsfModel:
        """The model for another value."""


def from_models(
    psfs: Sequence[PsfModel],
    shapes: Sequence[tuple[int, int]],
    bands: Sequence[str],
    *,
    guess: bool = False,
) -> ChromaticPsfs | None:
    """The trends at the middles of images, whose fluxes in these ``bands`` share a zero point.

    None unless the models' terms all name the same two bands, as GI_COLOR does. With ``guess``,
    a term that names none is taken for the colour between the only two.
    """
    terms = [psf.colour_term if isinstance(psf, PsfWithColour) else None for psf in psfs]
    pairs = {_named_bands(term[0], bands, guess=guess) for term in terms if term}
    if len(pairs) != 1 or (pair := pairs.pop()) is None:
        return None
    usual = float(np.mean([term[1] for term in terms if term]))
    level, slope = np.full(len(bands), np.nan), np.zeros(len(bands))
    level[[*pair]], slope[pair[1]] = (0, MAGNITUDE * usual), MAGNITUDE
    trends = []
    for psf, shape, term in zip(psfs, shapes, terms, strict=True):
        changes, rate = Changes.of(typical_psf(psf, shape)), np.zeros(COUNT)
        if term and isinstance(psf, PsfWithColour):
            window, middle = Window(changes.sigma), np.array([shape[::-1]]) / 2
            images = [psf.at_colour(term[1] + step).draw(middle)[0] for step in (-_STEP, _STEP)]
            modes = window.transfer(np.array(images), psf.oversampling)
            stars = Deconvolved(modes / modes.mean(0), np.zeros(modes.shape), window)
            rate = np.diff(changes.between(stars), axis=0)[0] / (2 * _STEP)
        trends.append(Trend(changes, rate * (usual - term[1] if term else 0), rate, 0 * rate))
    return ChromaticPsfs(Locus(level, slope), trends)


def _named_bands(term: str, bands: Sequence[str], *, guess: bool) -> tuple[int, int] | None:
    """The places in ``bands`` of a and b, for a term that is the magnitude in a less that in b."""
    # DECam's "g DECam SDSS c0001" is g, and so are HSC-G and Rubin's g_6.
    words = [re.findall(r"[a-z]+", band.lower()) for band in bands]
    letters = [next((word for word in own if word in [*_FILTERS]), "") for own in words]
    named = "".join(re.findall(r"[a-z]", re.sub(r"colou?r|minus|mag|m", "", term.lower())))
    if guess and not named and len(bands) == 2:
        named = "".join(sorted(letters, key=_FILTERS.find))
    if len(set(named)) != 2 or len(named) != 2 or not set(named) <= set(letters):
        return None
    return letters.index(named[0]), letters.index(named[1])
