"""The size, shape and fourth moments of the PSF at each object."""

import numpy as np

from egljax.psf.model import GridPsf, PsfModel, RegionalPsf
from egljax.psf.moments import adaptive_moments, to_covariance, to_shape, transformed
from egljax.psf.size import effective_sigma
from egljax.survey.shear.columns import Columns, turn_and_shear

#: A smooth model is measured at up to so many nodes along each axis, at least so far apart.
_MOST_NODES, _NODE_SPACING = 13, 64
#: In units of the PSF's σ: the weight is nil further out.
_REACH = 6
_IMAGES_AT_ONCE = 256


def psf_moments(
    model: PsfModel, shape: tuple[int, int], jacobian: np.ndarray, xy: np.ndarray
) -> np.ndarray:
    """(n, 6), as ``image_moments`` gives them, at each position of an image of this shape."""
    if isinstance(model, RegionalPsf):
        moments = np.zeros((len(xy), 6))
        for inside, smooth in model.by_region(xy):
            moments[inside] = psf_moments(smooth, shape, jacobian, xy[inside])
        return moments
    to_world = jacobian / model.oversampling
    if isinstance(model, GridPsf):
        cells, which = np.unique(model.nearest(xy), return_inverse=True)
        return _measured(model, model.xy[cells], to_world)[which]
    counts = np.clip(np.array(shape[::-1]) // _NODE_SPACING, 2, _MOST_NODES)
    steps = np.maximum(np.array(shape[::-1]) - 1, 1) / (counts - 1)
    nodes = np.stack(np.meshgrid(*map(np.arange, counts), indexing="ij"), -1) * steps
    values = _measured(model, nodes.reshape(-1, 2), to_world).reshape(*counts, 6)
    # Where the image is blank, a model that was fitted to its stars may be no PSF at all.
    known = np.isfinite(values).all(-1, keepdims=True)
    values = np.concatenate([np.where(known, values, 0), known], -1)
    x, y = (np.maximum(1 - abs(xy[:, [k]] / steps[k] - np.arange(counts[k])), 0) for k in (0, 1))
    along = x @ values.reshape(counts[0], -1)
    sums = np.einsum("nj,njk->nk", y, along.reshape(-1, *values.shape[1:]))
    return sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan)


def _measured(model: PsfModel, xy: np.ndarray, to_world: np.ndarray) -> np.ndarray:
    parts = [np.zeros((0, 6))]
    for start in range(0, len(xy), _IMAGES_AT_ONCE):
        images = model.draw(xy[start : start + _IMAGES_AT_ONCE])
        distinct = images[:1] if np.all(images == images[0]) else images
        parts.append(np.broadcast_to(image_moments(distinct, to_world), (len(images), 6)))
    return np.concatenate(parts)


def image_moments(images: np.ndarray, to_world: np.ndarray) -> np.ndarray:
    """(n, 6): the covariance (uu, uv, vv) of the Gaussian that fits best, and under its weight
    the means of Re z³z̄, Im z³z̄ and |z|⁴, where z is the position that makes it round and unit."""
    images = images / images.sum((1, 2), keepdims=True)
    sigma = effective_sigma(images)
    reach = int(min(2 + _REACH * np.nanmedian(sigma), max(images.shape[1:])))
    top, left = np.unravel_index(np.nansum(images, 0).argmax(), images.shape[1:])
    side, padding = 2 * reach + 1, [(0, 0), (reach, reach), (reach, reach)]
    cores = np.pad(images, padding)[:, top : top + side, left : left + side]
    start = np.full((len(images), 2), float(reach)), sigma[:, None] * [1, 0, 0]
    fit = adaptive_moments(cores, np.ones_like(cores), *start)
    covariance = transformed(to_covariance(fit.shape), to_world)

    values, axes = np.linalg.eigh(np.where(np.isnan(covariance), np.eye(2), covariance))
    whiten = axes / np.sqrt(values)[:, None] @ axes.swapaxes(1, 2) @ to_world
    places = np.indices((side, side))[::-1].reshape(2, -1) - fit.centroid[..., None]
    z = np.einsum("ni,nip->np", np.array([1, 1j]) @ whiten, places)
    square = z.real**2 + z.imag**2
    weighted = cores.reshape(len(cores), -1) * np.exp(-square / 2)
    weighted *= square / weighted.sum(1, keepdims=True)
    spin2, radial = np.sum(weighted * z**2, 1), np.sum(weighted * square, 1)
    return np.column_stack([covariance[:, [0, 0, 1], [0, 1, 1]], spin2.real, spin2.imag, radial])


def psf_columns(moments: np.ndarray, local: np.ndarray) -> Columns:
    """The catalogue's columns, in the frame to which ``local`` maps each row."""
    sigma, e1, e2 = to_shape(transformed(moments[:, [[0, 1], [1, 2]]], local)).T
    spin2 = (moments[:, 3] + 1j * moments[:, 4]) * turn_and_shear(local)[0]
    columns = {
        "psf_sigma": sigma,
        "psf_e1": e1,
        "psf_e2": e2,
        "psf_m4_1": spin2.real,
        "psf_m4_2": spin2.imag,
        "psf_kurtosis": moments[:, 5],
    }
    return {name: values.astype(np.float32) for name, values in columns.items()}
