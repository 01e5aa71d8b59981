"""Which rows of a catalogue are neighbours. They see some of the same light, so errors add up."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from egljax.calibration.selection import column
from egljax.geometry.sphere import unit_vectors

#: In a deep field, the covariance of a row with all others lies within its nearest five.
NEAREST = 5
#: So many further ones share only the shear with it, and show how much of the covariance that is.
FURTHER = 10
#: Each further neighbour makes an error noisier, so one is counted for every so many rows.
_ROWS_FOR_A_NEIGHBOUR = 40
#: Columns that only the catalogues of whole images have. A stamp's x and y place it nowhere.
_OF_IMAGES = ("masked_fraction", "tile", "hdu")
#: Ids that begin again more often than this are those of one table in another order.
_FEWEST_IN_A_TABLE = 30
#: Further than any two rows of one image.
_APART = 1e7


def joined_tables(catalog: Mapping[str, Any]) -> np.ndarray | None:
    """If several catalogues were stacked, which one each row came from: its ids begin again."""
    if "id" not in catalog or (ids := column(catalog, "id")).dtype.kind not in "iuf":
        return None
    again = np.append(False, ids[1:] < ids[:-1])
    if not 0 < _FEWEST_IN_A_TABLE * again.sum() < len(ids) or len(np.unique(ids)) == len(ids):
        return None
    return np.cumsum(again)


def row_places(catalog: Mapping[str, Any]) -> np.ndarray | None:
    """Points whose distances order the rows' neighbours; or None if the rows stand alone."""

    def numbers(*names: str) -> list[np.ndarray]:
        found = (column(catalog, name) for name in names if name in catalog)
        return [values.astype(float) for values in found if values.dtype.kind in "iuf"]

    if len(radec := numbers("ra", "dec")) == 2 and np.isfinite(radec).any():
        axes = [*unit_vectors(*radec).T, *(_APART * label for label in numbers("tile"))]
    elif any(name in catalog for name in _OF_IMAGES) and len(xy := numbers("x", "y")) == 2:
        axes = [*xy, *(_APART * label for label in numbers("tile", "image", "hdu"))]
    else:
        return None
    tables = joined_tables(catalog)
    return np.column_stack(axes if tables is None else [*axes, _APART * tables])


def neighbour_count(rows: float) -> int:
    """How many of each row's neighbours count in a sum over so many rows."""
    return int(min(NEAREST, rows // _ROWS_FOR_A_NEIGHBOUR))


def in_patches(places: np.ndarray, share: float) -> np.ndarray:
    """The indices of about this share of the rows, in compact patches that keep neighbours."""
    if share >= 1 or len(places) <= 1024:
        return np.arange(len(places))
    # The leaves of a k-d tree lie side by side.
    order = _tree(places).indices
    return order[np.arange(len(order)) // 512 % round(1 / share) == 0]


def nearest(places: np.ndarray, count: int) -> np.ndarray:
    """(rows, count): each row's nearest others. Where it has no more, the number of rows."""
    # Stamps that all have one position are a simulation's.
    if not count or not np.ptp(places, axis=0).any():
        return np.full((len(places), count), len(places))
    found = _tree(places).query(places, count + 1, distance_upper_bound=_APART / 2)[1]
    # Among rows at one place, a row need not come first in its own list.
    return np.where(found[:, 1:] == np.arange(len(places))[:, None], found[:, :1], found[:, 1:])


def at_neighbours(values: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The rows' values at the indices that ``nearest`` gives, and zero where there is no row."""
    return np.concatenate([values, np.zeros_like(values[:1])])[neighbours]


def _tree(places: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    return KDTree(places, balanced_tree=False)
