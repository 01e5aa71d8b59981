"""Mass maps, by the inversion of Kaiser & Squires (1993)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from egljax.calibration.selection import Selection
from egljax.errors import InputError
from egljax.lensing.cells import Cells
from egljax.lensing.galaxies import Galaxies
from egljax.lensing.overview import Overview
from egljax.lensing.parts import Catalog
from egljax.lensing.sphere import Placing, normalized, on_tangent_plane, turn_to_plane

#: A flat map reaches this far from its centre.
_REACH = np.radians(10)
#: By default, the smoothing averages about so many galaxies, and has at most so many σ across.
_AVERAGED, _MOST_ACROSS = 200, 100
_SAMPLES_PER_SIGMA, _MOST_SAMPLES = 3, 1024
#: Where the smoothed weight is under this share of the usual, the map is outside the survey.
_EDGE = 0.25
_FEWEST = 20


@dataclass(frozen=True, repr=False)
class MassMap:
    """The smoothed convergence, up to a constant. Rows run north or up y; columns west or up x."""

    e: np.ndarray
    """The E mode, which lensing makes. NaN outside the survey."""
    b: np.ndarray
    """The B mode, which should be noise."""
    noise: np.ndarray
    """The standard deviation of each, from shape noise."""
    extent: tuple[float, float, float, float]
    """The left, right, bottom and top edges, from ``center``."""
    center: tuple[float, float]
    """(ra, dec) in degrees, or (x, y)."""
    smoothing: float
    """The σ of the Gaussian."""
    unit: str
    """Of ``extent`` and ``smoothing``: ``"arcmin"`` or ``"pix"``."""

    def offsets(self, first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Where (ra, dec), or (x, y), lie on the map."""
        placing = Placing("sky" if self.unit == "arcmin" else "pixel")
        plane = on_tangent_plane(placing.vectors(first, second), placing.vectors(*self.center))
        return plane[..., 0] / placing.radians, plane[..., 1] / placing.radians

    def __repr__(self) -> str:
        return f"<MassMap of {self.e.shape} samples, smoothed by {self.smoothing:.3g} {self.unit}>"


def mass_map(
    catalog: Catalog, selection: Selection | str = None, *, smoothing: float | None = None
) -> MassMap:
    """The E and B modes of the convergence, from the calibrated shear.

    The reduced shear is taken for the shear. Of a survey that is over 20° across, the map shows
    the middle. The B mode should be noise, so it shows how far a peak can be trusted.

    ```python
    field = sim.scene(0, 400, shear=(0.05, 0))
    cat = egljax.calibrate_image(field.image, field.weight, psf=field.psf)
    kappa = egljax.lensing.mass_map(cat, smoothing=50)
    print(kappa.e.max(), kappa.b.max())
    ```

    Args:
        catalog, selection: As for ``mean_shear``. A data set is read one file at a time.
        smoothing: The σ of a Gaussian, in arcminutes, or in pixels in the pixel frame. By
            default it averages about 200 galaxies.
    """
    if smoothing is not None and not 0 < smoothing < np.inf:
        raise InputError(f"the smoothing must be a number above zero, not {smoothing}")
    galaxies = Galaxies(catalog, selection)
    overview = Overview(galaxies, ())
    if not overview.has_one_frame:
        raise InputError("a map needs positions on the sky, or in the pixels of one image")
    if len(overview.sample) < _FEWEST or not overview.spread > 0:
        raise InputError(f"a map needs {_FEWEST} galaxies, and {len(overview.sample)} are selected")
    sigma = smoothing and smoothing * overview.placing.radians
    return map_of(
        cells_of(galaxies, overview, (sigma or np.inf) / _SAMPLES_PER_SIGMA), overview, sigma
    )


def cells_of(galaxies: Galaxies, overview: Overview, side: float = np.inf) -> Cells:
    """One pass over the catalogue."""
    cells = Cells.over(overview.spread, side)
    for rows in galaxies:
        kept = rows.weight > 0
        cells.add(rows.places[kept], overview.scale.shear(rows)[kept], rows.weight[kept])
    return cells


def map_of(cells: Cells, overview: Overview, sigma: float | None = None) -> MassMap:
    """From the cells of a catalogue, with a smoothing in radians."""
    places, placing = cells.places, overview.placing
    center = normalized(places.mean(0))
    if (places @ center < np.cos(_REACH)).any():
        center = places[np.argmax(places @ center)]
    near = places @ center >= np.cos(_REACH)
    plane = on_tangent_plane(places[near], center)
    weight = cells.weight[near]
    shear = cells.shear[near] * turn_to_plane(places[near], center)
    width = np.ptp(plane, axis=0).max()
    if sigma is None:
        each_galaxy = overview.spread * overview.scale.weight_squared / overview.scale.weight**2
        sigma = max(np.sqrt(_AVERAGED * each_galaxy / (4 * np.pi)), width / _MOST_ACROSS)
    step = max(min(sigma / _SAMPLES_PER_SIGMA, width / 64), width / _MOST_SAMPLES, cells.side / 4)
    low = plane.min(0) - step / 2
    index = ((plane - low) / step).astype(int)
    inner = index.max(0)[::-1] + 1
    # Wider smoothing than the map only costs time.
    samples = min(sigma / step, float(inner.max()))
    # The smoothed shear must fade out past the edges, since a step there would ring.
    margin = min(int(3 * samples) + 1, _MOST_SAMPLES // 8)
    index, shape = index + margin, inner + 2 * margin

    def smoothed(values: np.ndarray, width: float = samples) -> np.ndarray:
        grid = np.zeros(shape, values.dtype)
        np.add.at(grid, (index[:, 1], index[:, 0]), values)
        return gaussian_filter(grid, width, mode="constant")

    density = smoothed(weight)
    usual = np.median(density[index[:, 1], index[:, 0]])
    divisor = np.maximum(density, _EDGE * usual)
    # A constant shear has no convergence, but the edges would give it one.
    field = smoothed(weight * (shear - np.average(shear, weights=weight))) / divisor
    k = np.fft.fftfreq(2 * shape[1]) + 1j * np.fft.fftfreq(2 * shape[0])[:, None]
    modes = np.fft.fft2(field, 2 * shape) * np.exp(-2j * np.angle(k)) * (k != 0)
    kappa = np.fft.ifft2(modes)[: shape[0], : shape[1]]
    variance = cells.noise[near] * overview.scale.sums.neighbour_factor()
    noise = np.sqrt(smoothed(variance, samples / np.sqrt(2)) / (4 * np.pi)) / samples
    e, b, noise = np.where(
        density > _EDGE * usual, [kappa.real, kappa.imag, noise / divisor], np.nan
    )
    e, b, noise = (each[margin:-margin, margin:-margin] for each in (e, b, noise))
    (left, bottom), (right, top) = np.array([low, low + step * inner[::-1]]) / placing.radians
    extent = float(left), float(right), float(bottom), float(top)
    return MassMap(
        e, b, noise, extent, placing.coordinates(center), sigma / placing.radians, placing.unit
    )
