"""The flags that a fit cannot raise itself, since it knows neither the CCD nor the neighbours."""

import numpy as np
from astropy.table import Table

from egljax.flags import Flag
from egljax.psf.ellipses import to_covariance, transformed
from egljax.survey.extraction.deblending import SAME_OBJECT_PIXELS

#: In units of the fit's σ. A faint object's segment understates it, and may be one of several.
_NEIGHBOUR_RADIUS = 2.0


def surroundings(table: Table, cutouts: np.ndarray, moved: np.ndarray, radius: float) -> np.ndarray:
    """Flags for fits with masks of ``radius`` σ, that have ``moved`` in the world frame.

    Cutouts are (objects, exposures). A fit with no shape is NaN, and gets no flag here.
    """
    to_pixels = np.linalg.inv(cutouts["jacobian"])
    shift = np.einsum("nxij,nj->nxi", to_pixels, moved)
    shape = np.stack([table[name] for name in ("sigma", "e1", "e2")], -1)
    covariance = transformed(to_covariance(shape)[:, None], to_pixels)
    room = np.minimum(cutouts["room_below"] + shift, cutouts["room_above"] - shift)
    reach = radius * np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    sigma = shape[:, :1] * np.sqrt(np.abs(np.linalg.det(to_pixels)))
    gap = cutouts["neighbour_distance"] - np.linalg.norm(shift, axis=-1)
    found = {
        Flag.Edge: (room < reach).any((1, 2)),
        Flag.OutOfBounds: (room < 0).any(2).all(1),
        Flag.Blended: (gap < _NEIGHBOUR_RADIUS * sigma).any(1),
    }
    return np.array(list(found), np.int32) @ np.array(list(found.values()))


def strayed(targets: np.ndarray, xy: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """Which TARGET rows have moved, to ``xy``, nearer to another of them or another detection."""
    moved = np.hypot(*(xy - targets["xy"]).T)
    found = np.zeros(len(xy), bool)
    for k in np.flatnonzero(moved > 2 * SAME_OBJECT_PIXELS):
        others = np.vstack(
            [targets["xy"], objects["xy"][np.arange(1, len(objects) + 1) != targets["label"][k]]]
        )
        others = others[np.hypot(*(others - targets["xy"][k]).T) > 2 * SAME_OBJECT_PIXELS]
        found[k] = np.any(np.hypot(*(others - xy[k]).T) < moved[k])
    return found
