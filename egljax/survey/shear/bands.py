"""What a tile's bands tell of each other: their offsets, and the PSFs' trends with colour."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from egljax.cleaning.colour_terms import from_models
from egljax.cleaning.colour_trends import ChromaticPsfs, from_bands
from egljax.cleaning.matching import counterparts
from egljax.cleaning.offsets import lined_up
from egljax.data.image import Image
from egljax.survey.exposure import Exposure
from egljax.survey.shear.tiles import Tile


def on_tile(
    tile: Tile, exposures: Sequence[Exposure], images: Sequence[Image]
) -> list[Image | None]:
    """Each band with its offset from the tile's grid; None for one that shows another sky."""
    if len(tile.chips) == 1:
        return list(images)
    return lined_up(
        [
            replace(image, band=one.chip.ccd.band, offset=tile.stated_offset(one.chip))
            for one, image in zip(exposures, images, strict=True)
        ]
    )


def chromatic_psfs(exposures: Sequence[Exposure], images: Sequence[Image]) -> ChromaticPsfs | None:
    """The trends that the PSFs' files state, or else that the stars show; None with neither."""
    if len(images) < 2:
        return None
    ccds = [exposure.chip.ccd for exposure in exposures]

    def stated(*, guess: bool) -> ChromaticPsfs | None:
        if any(ccd.zero_point is None for ccd in ccds):
            return None
        psfs, shapes = [image.psf_model for image in images], [ccd.shape for ccd in ccds]
        return from_models(psfs, shapes, [ccd.band for ccd in ccds], guess=guess)

    xy = np.zeros((0, 2))
    for exposure, image in zip(exposures, images, strict=True):
        stars = exposure.found.stars
        own = np.column_stack([stars["x"], stars["y"]])[stars["used"] | stars["reserved"]]
        if image.offset:
            own = image.offset.on_grid(own - image.offset.psf_peak)
        xy = np.vstack([xy, own[counterparts(own, xy) < 0]])
    return stated(guess=False) or from_bands(images, xy) or stated(guess=True)
