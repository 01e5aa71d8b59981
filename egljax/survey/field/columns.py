"""A field catalogue's rows: the flags and errors that the fit cannot know, and the final table."""

import json
from collections.abc import Iterable

import numpy as np
from astropy.table import Table

from egljax.cleaning.foreground import RIVAL
from egljax.data import schema
from egljax.flags import FATAL, Flag
from egljax.psf.moments import to_covariance, transformed
from egljax.survey.extraction.deblending import SAME_OBJECT_PIXELS
from egljax.survey.pieces import Arrays

#: A segment within so many of the fit's σ makes a blend. A faint object's own understates its σ.
_NEIGHBOUR_RADIUS = 2.0

#: ⟨light⟩ / peak under the squared filter of the shape, for a Gaussian object: (2/3)³.
_SHAPE_SHARE = 8 / 27
#: Quadrature for ⟨light⟩ / peak under the flux's squared filter, Σ (-1)ᵖ Lₚ(r²) exp(-r²/2).
_RADII_SQUARED, _QUADRATURE = np.polynomial.laguerre.laggauss(40)

_SHAPES = ("e1", "e2", "e1_err", "e2_err", "g1", "g2")
_FIRST = ("id", "x", "y", "ra", "dec")
_OF_THE_FIELD = Flag.NoPosition | Flag.Saturated | Flag.Blended | Flag.Foreground | Flag.UnknownPsf
#: An object that looks less than this much larger than the PSF is a star, or a cosmic ray.
_LEAST_RESOLVED = 1.1
_UNKNOWN_PLACE = {"image": -1, "hdu": -1}


def context_flags(
    table: Table, cutouts: np.ndarray, moved: np.ndarray, radius: float
) -> np.ndarray:
    """The flags that a fit cannot raise itself: for the CCD's edges, neighbours and glare.

    The fits have masks of ``radius`` σ, and have ``moved`` in the world frame, by NaN if they
    found no shape. Cutouts are (objects, exposures).
    """
    to_pixels = np.linalg.inv(cutouts["jacobian"])
    shift = np.einsum("nxij,nj->nxi", to_pixels, moved)
    shape = np.stack([table[name] for name in ("sigma", "e1", "e2")], -1)
    covariance = transformed(to_covariance(shape)[:, None], to_pixels)
    room = np.minimum(cutouts["room_below"] + shift, cutouts["room_above"] - shift)
    reach = radius * np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    sigma = shape[:, :1] * np.sqrt(np.abs(np.linalg.det(to_pixels)))
    gap = cutouts["neighbour_distance"] - np.linalg.norm(shift, axis=-1)
    # A piece of a smooth halo has a high S/N, and a size to match.
    sharp = np.nan_to_num(table["psf_sigma"] / table["observed_sigma"], nan=1.0).clip(0, 1)
    peak = table["snr"] * np.where(sharp > 0, sharp, 1) ** 3
    rivals = peak >= np.mean(RIVAL) * cutouts["glare"].max(1)
    found = {
        Flag.Foreground: cutouts["glare"].any(1) & ~np.asarray(rivals),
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


def add_shot_noise(table: Table, cutouts: np.ndarray) -> None:
    """Add the objects' own photon noise to the errors, as for Gaussians of the observed size.

    It stays out of the weights, since weights that follow the noisy light would bias the shapes.
    Cutouts are (objects, exposures).
    """
    counts_per_electron = cutouts["counts_per_electron"]
    if not counts_per_electron.any():
        return
    weight, scale, jacobian = cutouts["sky_weight"], cutouts["scale"], cutouts["jacobian"]
    with np.errstate(all="ignore"):
        area = 2 * np.pi * np.asarray(table["observed_sigma"])[:, None] ** 2
        peak = np.asarray(table["flux"])[:, None] * scale * np.abs(np.linalg.det(jacobian)) / area
        share = weight * scale**2 / np.sum(weight * scale**2, -1, keepdims=True)
        excess = np.nan_to_num(np.sum(share * peak * counts_per_electron * weight, -1)).clip(0)
    orders, which = np.unique(table["order"], return_inverse=True)
    flux_share = np.array([_flux_share(order) for order in orders])[which]
    for name, part in (
        ("e1_err", _SHAPE_SHARE),
        ("e2_err", _SHAPE_SHARE),
        ("flux_err", flux_share),
    ):
        table[name] *= np.sqrt(1 + part * excess)


def _flux_share(order: int) -> float:
    signs = (-1.0) ** np.arange(max(order, 0) // 2 + 1)
    power = _QUADRATURE * np.polynomial.laguerre.lagval(_RADII_SQUARED, signs) ** 2
    return float(np.sum(power * np.exp(-_RADII_SQUARED / 2)) / power.sum())


def pack_table(table: Table) -> Arrays:
    """A table as the arrays of a piece."""
    rows = table.as_array() if table.colnames else np.zeros(0)
    return {"rows": rows, "meta": np.array(json.dumps(dict(table.meta), default=np.generic.item))}


def join_pieces(pieces: Iterable[Arrays]) -> Table | None:
    """The rows of all the saved batches as one table, or None if there are none."""
    parts = []
    meta: dict[str, object] = {}
    for piece in pieces:
        if len(piece["rows"]):
            parts.append(piece["rows"])
            meta |= json.loads(str(piece["meta"]))
    return Table(np.concatenate(parts), meta=meta, copy=False) if parts else None


def unmeasured(like: Table, rows: np.ndarray) -> Table:
    """Rows of the input catalogue for which there was no fit."""
    table = Table(np.zeros(len(rows), like.dtype))
    for name in table.colnames:
        table[name][:] = np.nan if table[name].dtype.kind == "f" else _UNKNOWN_PLACE.get(name, 0)
    table["id"] = rows
    return table


def finished(table: Table, frame: str, flux_unit: str | None) -> Table:
    """Give the rows their ``ok``, their ``weight`` and their units.

    A shape that is not ok is made NaN, so that no reader can average it by mistake.
    """
    table["ok"] = table["flags"] & int(FATAL) == 0
    for name in _SHAPES:
        table[name][~table["ok"]] = np.nan
    resolved = table["observed_sigma"] > _LEAST_RESOLVED * table["psf_sigma"]
    clear = table["flags"] & int(Flag.Foreground) == 0
    table["weight"] = (table["ok"] & resolved & clear & ~table["star"]).astype(np.float32)
    if "cal_ok" in table.colnames:
        table["cal_ok"] &= clear
        table["cal_flags"] |= table["flags"] & int(_OF_THE_FIELD)
        table["cal_flags"][~table["cal_ok"]] |= Flag.Uncalibrated
        table["cal_weight"][~table["cal_ok"]] = 0
    if frame == "pixel" and np.isnan(table["ra"]).all():
        table.remove_columns(["ra", "dec"])
    schema.add_units(table, frame, flux_unit)
    first = [name for name in _FIRST if name in table.colnames]
    rest = [name for name in table.colnames if name not in first]
    return Table([table[name] for name in first + rest], meta=table.meta, copy=False)


def add_kept(table: Table, extra: Table) -> None:
    """Append the input catalogue's columns. One whose name is taken gets the suffix _input."""
    for name in extra.colnames:
        new = name
        while new.lower() in map(str.lower, table.colnames):
            new += "_input"
        table[new] = extra[name]
