"""Mass maps by the inversion of Kaiser & Squires (1993), and models of their strong peaks."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter, maximum_filter

from egljax.calibration.selection import Selection
from egljax.errors import InputError
from egljax.lensing.galaxies import Galaxies
from egljax.lensing.overview import Overview
from egljax.lensing.parts import Catalog
from egljax.lensing.sphere import (
    PositionFrame,
    angles,
    local_axes,
    normalized,
    on_tangent_plane,
    rotation_to_plane,
)

_CELLS = 50_000

#: A flat map reaches this far from its centre.
_MAP_RADIUS = np.radians(10)
#: By default, the smoothing averages about so many galaxies, and has at most so many σ across.
_AVERAGED, _MOST_ACROSS = 200, 100
_SAMPLES_PER_SIGMA, _MOST_SAMPLES = 3, 1024
#: Where the smoothed weight is under this share of the usual, the map is outside the survey.
_EDGE = 0.25
_FEWEST = 20

_SIGNIFICANT, _MOST_LENSES = 5.0, 8
#: Each lens is a sum of isothermal spheres with these cores, in units of the map's smoothing.
_CORES = np.array([0.3, 1.2, 5.0])


@dataclass
class Cells:
    """Cells of about equal area, in bands of declination. Only those with a galaxy are kept."""

    #: A cell's side, in radians.
    side: float
    _keys: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    #: Each cell's sums of w, w × unit vector (3), w × shear (2) and w² |shear|².
    _sums: np.ndarray = field(default_factory=lambda: np.zeros((7, 0)))

    @classmethod
    def over(cls, solid_angle: float, wanted: float = np.inf) -> "Cells":
        """Empty cells for a survey of this size. If smaller ones are wanted, there are more."""
        usual = max(np.sqrt(solid_angle / _CELLS), 1e-8)
        return cls(float(np.clip(wanted, usual / 4, usual)))

    def add(self, directions: np.ndarray, shear: np.ndarray, weight: np.ndarray) -> None:
        """Add galaxies, given as (n, 3) unit vectors, g1 + i g2 and weights."""
        ra, dec = angles(directions)
        band = np.floor(dec / self.side)
        along = np.floor(ra * np.cos((band + 0.5) * self.side) / self.side)
        keys = band.astype(np.int64) * 2**32 + along.astype(np.int64)
        new = weight * [
            np.ones(len(ra)),
            *directions.T,
            shear.real,
            shear.imag,
            weight * abs(shear) ** 2,
        ]
        self._keys, index = np.unique(np.concatenate([self._keys, keys]), return_inverse=True)
        self._sums = np.array([np.bincount(index, row) for row in np.hstack([self._sums, new])])

    @property
    def weight(self) -> np.ndarray:
        """The sum of each cell's weights."""
        return self._sums[0]

    @property
    def directions(self) -> np.ndarray:
        """The weighted mean unit vector of each cell's galaxies."""
        return normalized(self._sums[1:4].T)

    @property
    def shear(self) -> np.ndarray:
        """The weighted mean g1 + i g2 of each cell's galaxies."""
        return (self._sums[4] + 1j * self._sums[5]) / self.weight

    @property
    def noise(self) -> np.ndarray:
        """The variance of each component of weight × shear, if the shapes point at random."""
        return self._sums[6] / 2


@dataclass(frozen=True, repr=False)
class MassMap:
    """The smoothed convergence, up to a constant. Rows run north or up y; columns west or up x."""

    e: np.ndarray
    """The E mode, which lensing makes. NaN outside the survey."""
    b: np.ndarray
    """The B mode, which should be noise."""
    noise: np.ndarray
    """The standard deviation of ``e`` and of ``b``, from shape noise."""
    extent: tuple[float, float, float, float]
    """The left, right, bottom and top edges, from ``center``."""
    center: tuple[float, float]
    """The map's centre: (ra, dec) in degrees, or (x, y)."""
    smoothing: float
    """The σ of the Gaussian that smooths the map, in ``unit``."""
    unit: str
    """The unit of ``extent`` and ``smoothing``: ``"arcmin"`` or ``"pix"``."""

    def offsets(self, first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Where (ra, dec), or (x, y), lie on the map."""
        frame = PositionFrame("sky" if self.unit == "arcmin" else "pixel")
        plane = on_tangent_plane(frame.vectors(first, second), frame.vectors(*self.center))
        return plane[..., 0] / frame.radians, plane[..., 1] / frame.radians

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
    if len(overview.sample) < _FEWEST or not overview.solid_angle > 0:
        raise InputError(f"a map needs {_FEWEST} galaxies, and {len(overview.sample)} are selected")
    sigma = smoothing and smoothing * overview.frame.radians
    return map_of(
        cells_of(galaxies, overview, (sigma or np.inf) / _SAMPLES_PER_SIGMA), overview, sigma
    )


def cells_of(galaxies: Galaxies, overview: Overview, side: float = np.inf) -> Cells:
    """The galaxies gathered in cells of at most ``side`` radians, in one pass."""
    cells = Cells.over(overview.solid_angle, side)
    for rows in galaxies:
        kept = rows.weight > 0
        cells.add(rows.directions[kept], overview.scale.shear(rows)[kept], rows.weight[kept])
    return cells


def map_of(cells: Cells, overview: Overview, sigma: float | None = None) -> MassMap:
    """The mass map of a catalogue's cells, smoothed by a Gaussian of ``sigma`` radians."""
    directions, frame = cells.directions, overview.frame
    center = normalized(directions.mean(0))
    if (directions @ center < np.cos(_MAP_RADIUS)).any():
        center = directions[np.argmax(directions @ center)]
    near = directions @ center >= np.cos(_MAP_RADIUS)
    plane = on_tangent_plane(directions[near], center)
    weight = cells.weight[near]
    shear = cells.shear[near] * rotation_to_plane(directions[near], center)
    width = np.ptp(plane, axis=0).max()
    if sigma is None:
        each_galaxy = (
            overview.solid_angle * overview.scale.weight_squared / overview.scale.weight**2
        )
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
    (left, bottom), (right, top) = np.array([low, low + step * inner[::-1]]) / frame.radians
    extent = float(left), float(right), float(bottom), float(top)
    return MassMap(
        e, b, noise, extent, frame.coordinates(center), sigma / frame.radians, frame.unit
    )


@dataclass(frozen=True)
class Lenses:
    """Round lenses at the strong peaks of the mass map, whose shear the null tests take out.

    A cluster's shear is smooth over a small field, and so is the PSF. The two then correlate by
    chance, by more than a jackknife of that field can know.
    """

    centers: np.ndarray
    cores: np.ndarray
    strengths: np.ndarray
    #: The weighted mean of the lenses' g1 + i g2 over the survey.
    mean: complex

    @classmethod
    def fit(cls, cells: Cells, found: MassMap, frame: PositionFrame) -> "Lenses | None":
        """Fit the shear of the cells with a lens at each significant peak; None if it has none."""
        if not len(centers := _peaks(found, frame)):
            return None
        cores = _CORES * found.smoothing * frame.radians
        ones = np.ones(len(cells.weight))
        terms = np.column_stack([_spheres(cells.directions, centers, cores), ones, 1j * ones])
        normal = (terms.conj().T * cells.weight) @ np.column_stack([terms, cells.shear])
        strengths = np.linalg.lstsq(normal.real[:, :-1], normal.real[:, -1])[0]
        # The constant shear is fitted, but is no part of a lens.
        mean = np.average(terms[:, :-2] @ strengths[:-2], weights=cells.weight)
        return cls(centers, cores, strengths[:-2], complex(mean))

    def shear(self, directions: np.ndarray) -> np.ndarray:
        """g1 + i g2 in each position's own axes, less its mean."""
        spheres = _spheres(np.nan_to_num(directions), self.centers, self.cores)
        return spheres @ self.strengths - self.mean


def _peaks(found: MassMap, frame: PositionFrame) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        height = np.nan_to_num(found.e / found.noise, posinf=0, neginf=0)
    rows, columns = np.nonzero((height == maximum_filter(height, 7)) & (height > _SIGNIFICANT))
    highest = np.argsort(-height[rows, columns])[:_MOST_LENSES]
    left, right, bottom, _ = found.extent
    step = (right - left) / height.shape[1]
    plane = (np.column_stack([columns, rows])[highest] + 0.5) * step + (left, bottom)
    center = frame.vectors(*found.center)
    return normalized(center + plane * frame.radians @ np.array(local_axes(center)))


def _spheres(directions: np.ndarray, centers: np.ndarray, cores: np.ndarray) -> np.ndarray:
    """(positions, centres × cores): the shear of each sphere with κ = 1 at its centre."""
    west, north = local_axes(directions)
    offset = ((west + 1j * north) @ centers.T)[..., None]
    root = np.hypot(abs(offset), cores)
    return (-cores * offset**2 / (root * (root + cores) ** 2)).reshape(len(directions), -1)
