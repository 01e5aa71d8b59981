"""What the WCS of a ``galsim.Image`` says: where its pixels lie, and how fine a PSF's are."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egljax.data.foreign import is_galsim_image
from egljax.data.stacks import Census
from egljax.errors import InputError

if TYPE_CHECKING:
    import galsim

_SAME = 1e-4


class GalsimFrames(NamedTuple):
    """None stands for what the images do not say, or for what is the default."""

    #: To the first exposure's pixels.
    jacobian: np.ndarray | None = None
    offset: np.ndarray | None = None
    psf_oversampling: np.ndarray | None = None
    #: The PSFs on the axes of their images, if any had others.
    psf: list[list[np.ndarray]] | None = None


def read_frames(image: object, psf: object, census: Census) -> GalsimFrames:
    """The frames of images that are all GalSim's, and all have a WCS."""
    images = _by_exposure(image, census)
    if images is None:
        return GalsimFrames()
    local = _jacobians(images, census)
    jacobian = np.linalg.solve(local[:, :1], local)
    frames = GalsimFrames()
    if not np.allclose(jacobian, np.eye(2), rtol=0, atol=1e-9):
        frames = frames._replace(jacobian=jacobian)
    if census.shape[1] > 1:
        offset = np.zeros((*census.shape, 2))
        for target, row, own in zip(offset, images, local, strict=True):
            target[: len(row)] = _offsets(row, own)
        frames = frames._replace(offset=offset)
    psfs = _by_exposure(psf, census)
    if psfs is None:
        return frames
    own = _jacobians(psfs, census)
    # GalSim gives a scale of 1 to an image whose file has none.
    unscaled = (own == np.eye(2)).all((2, 3), keepdims=True)
    to_psf = np.where(unscaled, np.eye(2), np.linalg.solve(own, local))
    factor = np.sqrt(abs(np.linalg.det(to_psf)))
    turn = to_psf / factor[..., None, None]
    frames = frames._replace(psf_oversampling=factor)
    if np.allclose(turn, np.eye(2), rtol=0, atol=_SAME):
        return frames
    turned = [list(map(_turned, row, each)) for row, each in zip(psfs, turn, strict=True)]
    return frames._replace(psf=turned)


def _by_exposure(value: object, census: Census) -> "list[list[galsim.Image]] | None":
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if not is_galsim_image(first):
        return None
    entries = value if isinstance(value, list | tuple) else [value] * census.shape[0]
    rows = [list(entry) if isinstance(entry, list | tuple) else [entry] for entry in entries]
    if not all(is_galsim_image(one) and one.wcs is not None for row in rows for one in row):
        return None
    pairs = zip(rows, census.exposures, strict=True)
    return [row * count if len(row) == 1 else row for row, count in pairs] or None


def _jacobians(images: "list[list[galsim.Image]]", census: Census) -> np.ndarray:
    jacobians = np.tile(np.eye(2), (*census.shape, 1, 1))
    for target, row in zip(jacobians, images, strict=True):
        target[: len(row)] = [one.wcs.jacobian(one.true_center).getMatrix() for one in row]
    if not (abs(np.linalg.det(jacobians)) > 0).all():
        raise InputError("a galsim.Image has a singular WCS")
    return jacobians


def _offsets(row: "list[galsim.Image]", jacobians: np.ndarray) -> np.ndarray:
    """Each exposure's pixel at one point of the sky."""
    middles = (np.array([one.array.shape[::-1] for one in row]) - 1) / 2
    if any(one.wcs.isLocal() for one in row):
        # With no origin, GalSim draws an object at the middle of each image.
        alike = np.allclose(jacobians[: len(row)], jacobians[0])
        return 0 * middles if alike else middles
    point = row[0].wcs.toWorld(row[0].true_center)
    moves = (one.wcs.toImage(point) - one.true_center for one in row)
    return middles + np.array([(move.x, move.y) for move in moves])


def _turned(psf: "galsim.Image", turn: np.ndarray) -> np.ndarray:
    """The PSF at ``turn`` @ (x, y) from its middle, by band-limited interpolation."""
    pixels = np.asarray(psf.array, float)
    y, x = (np.arange(side) - (side - 1) / 2 for side in pixels.shape)
    across, down = turn @ np.reshape(np.meshgrid(x, y), (2, -1))
    values = np.sum((np.sinc(down[:, None] - y) @ pixels) * np.sinc(across[:, None] - x), 1)
    return values.reshape(pixels.shape)
