"""Cheap catalogues like those of ``egljax shear``, with a known shear and, if asked, a fault.

No pixel is drawn. Shapes follow the shear linearly, and an error in the PSF reaches them as in
Paulin-Henriksson et al. (2008). S/N, size and flux respond to shear, so that cuts bias the mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy.ndimage import map_coordinates

from egljax.io.tables.catalog_writer import write_catalog

#: From places, as u + i v in arcminutes west and north of the centre, to g1 + i g2.
ShearField = Callable[[np.ndarray], np.ndarray]

_PIXEL = 0.2 / 60
_GRID = 512


@dataclass(frozen=True, kw_only=True)
class MockSurvey:
    """A square of tiles. Lengths are in arcminutes, and densities per square arcminute."""

    tiles_across: int = 2
    tile_side: float = 12.0
    density: float = 15.0
    star_density: float = 1.5
    center: tuple[float, float] = (0.1, -40.0)
    #: The model's distortion less the true PSF's, and its σ over the true one.
    psf_shape_error: complex = 0.0
    psf_size_ratio: float = 1.0
    #: How much wider a star is for ten times the flux, which the model knows nothing of.
    star_growth: float = 0.0
    #: The share of the PSF's shape that is left in the galaxies'.
    leakage: float = 0.0
    #: Tiles whose WCS is mirrored about their middle.
    mirrored: tuple[int, ...] = ()

    @property
    def side(self) -> float:
        """The side of the whole survey, in arcminutes."""
        return self.tiles_across * self.tile_side

    def draw(self, seed: int, shear: ShearField | None = None) -> tuple[Table, Table]:
        """The catalogue, and the table of stars."""
        random = np.random.default_rng(seed)
        # Each tile's PSF has its own level and gradients: in e1, e2 and ln σ.
        psf = random.normal(0, [[0.03], [0.03], [0.08]], (self.tiles_across**2, 3, 3))
        rows, place, true = self._scatter(random, self.density, psf)
        count = len(rows)
        size, snr = random.lognormal(0.2, 0.6, count), 7 * (1 + random.pareto(1.2, count))
        noise = np.hypot(0.45, 4 / snr)
        e = noise * (random.normal(size=count) + 1j * random.normal(size=count))
        model = true + self.psf_shape_error
        gain = 2 - 3 / snr
        g = np.asarray(shear(place) if shear else 0)
        e += gain * (g + self.leakage * true / 2)
        e += (true - model * self.psf_size_ratio**2) / size
        e, model = self._flipped(rows, e), self._flipped(rows, model)
        own = {"e1": e.real, "e2": e.imag, "weight": (0.45 / noise) ** 2, "ok": True}
        own |= {
            f"r{i}{j}": gain * (1 + abs(g) ** 2) * (i == j) + random.normal(0, 0.3, count)
            for i in "12"
            for j in "12"
        }
        # Long galaxies seem larger and fainter.
        for name, value, power in (
            ("snr", snr, -0.2),
            ("size", size, 0.3),
            ("flux", 9 * snr, -0.1),
        ):
            value = value * np.exp(power * abs(e) ** 2)
            change = 2 * power * gain * value * e
            own |= {name: value, f"{name}_dg1": change.real, f"{name}_dg2": change.imag}
        rows.update({f"cal_{name}": values for name, values in own.items() if name != "ok"})
        rows["cal_ok"], rows["psf_e1"], rows["psf_e2"] = True, model.real, model.imag
        rows["cal_flags"] = 0
        rows["psf_m4_1"], rows["psf_m4_2"] = 0.3 * model.imag, -0.3 * model.real
        rows["psf_sigma"] *= self.psf_size_ratio
        rows.meta = {"COMMAND": "shear", "FRAME": "sky", "MAGZERO": 30.0, "AREA": self.side**2}
        self._to_local_axes(rows, "cal_e{}", "psf_e{}", "cal_snr_dg{}", "cal_size_dg{}")
        self._to_local_axes(rows, "cal_flux_dg{}", "psf_m4_{}")
        return rows, self._stars(random, psf)

    def sky(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(ra, dec) of places, by the gnomonic projection."""
        east, north = np.radians(-place.real / 60), np.radians(place.imag / 60)
        dec = np.radians(self.center[1])
        forward = np.cos(dec) - north * np.sin(dec)
        ra = self.center[0] + np.degrees(np.arctan2(east, forward))
        rise = np.arctan2(np.sin(dec) + north * np.cos(dec), np.hypot(east, forward))
        return ra % 360, np.degrees(rise)

    def _scatter(
        self, random: np.random.Generator, density: float, psf: np.ndarray
    ) -> tuple[Table, np.ndarray, np.ndarray]:
        """Rows with positions and the PSF's size; their true places; and the PSF's distortion."""
        count = round(density * self.side**2)
        tile = np.sort(random.integers(self.tiles_across**2, size=count))
        x, y = random.uniform(-0.5, 0.5, (2, count))
        middle = np.array(np.divmod(tile, self.tiles_across)) - (self.tiles_across - 1) / 2
        e1, e2, log_size = np.einsum("nij,jn->in", psf[tile], [np.ones(count), x, y])
        seen = np.where(np.isin(tile, self.mirrored), -x, x)
        ra, dec = self.sky(self.tile_side * (middle[1] + seen + 1j * (middle[0] + y)))
        pixels = (np.array([x, y]) + 0.5) * self.tile_side / _PIXEL
        columns = {"x": pixels[0], "y": pixels[1], "ra": ra, "dec": dec, "tile": tile}
        place = self.tile_side * (middle[1] + x + 1j * (middle[0] + y))
        return Table(columns | {"psf_sigma": 0.35 * np.exp(log_size)}), place, e1 + 1j * e2

    def _stars(self, random: np.random.Generator, psf: np.ndarray) -> Table:
        stars, _, true = self._scatter(random, self.star_density, psf)
        stars["snr"] = snr = 60 * (1 + random.pareto(1.0, len(stars)))
        noise = random.normal(size=(3, len(stars))) / snr
        stars["flux"] = 9 * snr
        growth = self.star_growth * np.log10(snr / 150)
        stars["sigma"] = stars["psf_sigma"] * (1 + growth + noise[0])
        stars["model_sigma"] = stars["psf_sigma"] * self.psf_size_ratio
        shapes = {
            "e": true + 2 * (noise[1] + 1j * noise[2]),
            "model_e": true + self.psf_shape_error,
        }
        for name, shape in shapes.items():
            shape = self._flipped(stars, shape)
            stars[f"{name}1"], stars[f"{name}2"] = shape.real, shape.imag
        stars["reserved"] = np.arange(len(stars)) % 5 == 0
        stars["used"] = ~stars["reserved"]
        stars.remove_column("psf_sigma")
        stars.meta["FRAME"] = "sky"
        self._to_local_axes(stars, "e{}", "model_e{}")
        return stars

    def _flipped(self, rows: Table, shape: np.ndarray) -> np.ndarray:
        return np.where(np.isin(rows["tile"], self.mirrored), shape.conj(), shape)

    def _to_local_axes(self, rows: Table, *pairs: str) -> None:
        """Meridians converge: away from the middle, north is not the plane's second axis."""
        apart = np.radians((np.asarray(rows["ra"]) - self.center[0] + 180) % 360 - 180)
        dec, middle = np.radians(np.asarray(rows["dec"])), np.radians(self.center[1])
        lean = 2 * np.arctan(
            np.tan(apart / 2) * np.sin((dec + middle) / 2) / np.cos((dec - middle) / 2)
        )
        for pair in pairs:
            one, two = pair.format(1), pair.format(2)
            turned = (np.asarray(rows[one]) + 1j * np.asarray(rows[two])) * np.exp(2j * lean)
            rows[one], rows[two] = turned.real, turned.imag


def write_data_set(folder: Path, catalog: Table, stars: Table) -> Path:
    """A Parquet file for each tile, as ``egljax shear`` writes them."""
    (folder / "_stars").mkdir(parents=True)
    for table, place in ((catalog, folder), (stars, folder / "_stars")):
        tiles = table.group_by("tile").groups
        for part in tiles:
            part.meta = table.meta | {"AREA": catalog.meta["AREA"] / len(tiles)}
            write_catalog(part, place / f"tile-{part['tile'][0]:06d}.parquet")
    return folder


def isothermal_lens(strength: float, core: float = 0.5) -> ShearField:
    """A cored lens at the centre, with κ = strength / √(r² + core²)."""

    def shear(place: np.ndarray) -> np.ndarray:
        root = np.hypot(abs(place), core)
        return -strength * place**2 / (root * (root + core) ** 2)

    return shear


def gaussian_field(seed: int, side: float, power: Callable[[np.ndarray], np.ndarray]) -> ShearField:
    """Pure E modes over a periodic square, with this spectrum of κ against k in 1/arcmin."""
    step = side / _GRID
    along = 2 * np.pi * np.fft.fftfreq(_GRID, step)
    k = along + 1j * along[:, None]
    white = np.fft.fft2(np.random.default_rng([seed, 1]).normal(size=k.shape))
    grid = np.fft.ifft2(white * np.sqrt(power(abs(k))) / step * np.exp(2j * np.angle(k)) * (k != 0))

    def shear(place: np.ndarray) -> np.ndarray:
        return map_coordinates(
            grid, [place.imag / step, place.real / step], order=1, mode="grid-wrap"
        )

    return shear


def cosmic_power(k: np.ndarray) -> np.ndarray:
    """A spectrum of κ in arcmin², roughly for sources at z = 1: ξ₊ is near 1e-4 at 1′."""
    return 2.0e-4 * (k**2 + 0.02**2) ** -0.6
