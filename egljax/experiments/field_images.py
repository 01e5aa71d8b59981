"""Survey images with known answers, drawn by GalSim: a varying PSF, a distorted WCS, dithers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits
from astropy.table import Table

from egljax.errors import import_extra

if TYPE_CHECKING:
    from galsim import GSObject

PIXEL_SCALE = 0.263
SKY, NOISE = 1000.0, 10.0

#: The shear (n, 2) at positions (n, 2), in arcseconds west and north of the field's centre.
ShearField = Callable[[np.ndarray], np.ndarray]

_STAMP = 64
_REFERENCE_ZERO_POINT = 30.0


@dataclass(frozen=True)
class Pointing:
    """One exposure of the field."""

    dither: tuple[float, float] = (0.0, 0.0)
    """The offset of the pointing, in pixels."""
    angle: float = 0.0
    """The camera's rotation, in degrees."""
    flipped: bool = False
    fwhm: float = 0.9
    """The PSF's FWHM at the CCD's centre, in arcseconds."""
    zero_point: float = _REFERENCE_ZERO_POINT


THREE_DITHERS = (
    Pointing(angle=20),
    Pointing((9.3, -6.6), angle=21, fwhm=1.0, zero_point=30.3),
    Pointing((-7.7, 8.4), angle=19, fwhm=0.8, zero_point=29.8),
)


@dataclass(frozen=True)
class FieldScene:
    """The sky, and the CCD that looks at it.

    ``objects`` has the columns u and v (arcseconds west and north of the centre), ra, dec, flux,
    radius (half-light; 0 for a star), and g1 and g2 before any shear.
    """

    shape: tuple[int, int]
    center: tuple[float, float]
    objects: Table

    def header(self, pointing: Pointing) -> fits.Header:
        """A TPV WCS, which shears the pixels by 2% and distorts them by 1% more at the edges."""
        height, width = self.shape
        angle = np.radians(pointing.angle)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        linear = turn @ [[-1.02, 0.01], [0.01, 0.98]] * (PIXEL_SCALE / 3600)
        linear = linear[:, ::-1] if pointing.flipped else linear
        reach = max(self.shape) / 2 * PIXEL_SCALE / 3600
        cards = {
            "CTYPE1": "RA---TPV",
            "CTYPE2": "DEC--TPV",
            "CRVAL1": self.center[0],
            "CRVAL2": self.center[1],
            "CRPIX1": (width + 1) / 2 + pointing.dither[0],
            "CRPIX2": (height + 1) / 2 + pointing.dither[1],
            **{f"CD{i + 1}_{j + 1}": linear[i, j] for i, j in np.ndindex(2, 2)},
            **{f"PV{axis}_1": 1.0 for axis in (1, 2)},
            "PV1_4": 0.004 / reach,
            "PV2_5": -0.005 / reach,
            "PV1_7": 0.002 / reach**2,
            # GalSim 2.8 drops the cubic terms if PV1_7 is the last of them.
            "PV1_8": -0.001 / reach**2,
            "MAGZERO": pointing.zero_point,
        }
        return fits.Header(cards)

    def psf(self, pointing: Pointing, xy: np.ndarray) -> "GSObject":
        """A Moffat profile, whose size varies by ±5% and whose distortion reaches 0.1."""
        galsim = import_extra("galsim", "bench")
        x, y = 2 * xy / self.shape[::-1] - 1
        fwhm = pointing.fwhm * (1 + 0.03 * x + 0.03 * y**2 - 0.02 * x * y)
        round_psf = galsim.Moffat(beta=3.5, fwhm=fwhm)
        return round_psf.shear(e1=0.04 + 0.03 * y + 0.02 * x**2, e2=-0.03 + 0.04 * x)

    def draw(self, pointing: Pointing, shear: ShearField | None = None) -> np.ndarray:
        """The objects alone, with no sky or noise."""
        galsim = import_extra("galsim", "bench")
        wcs = galsim.GSFitsWCS(header=self.header(pointing))
        image = galsim.ImageF(self.shape[1], self.shape[0])
        objects = self.objects
        places = np.stack([objects["u"], objects["v"]], -1)
        shears = shear(places) if shear else np.zeros_like(places)
        xs, ys = wcs.toImage(np.array(objects["ra"]), np.array(objects["dec"]), units="deg")
        counts = objects["flux"] * 10 ** (0.4 * (pointing.zero_point - _REFERENCE_ZERO_POINT))
        for row, x, y, (g1, g2), flux in zip(objects, xs, ys, shears, counts, strict=True):
            profile = self.psf(pointing, np.array([x - 1, y - 1]))
            if row["radius"]:
                disc = galsim.Exponential(half_light_radius=row["radius"])
                disc = disc.shear(g1=row["g1"], g2=row["g2"]).shear(g1=g1, g2=g2)
                profile = galsim.Convolve(disc, profile)
            position = galsim.PositionD(x, y)
            stamp = profile.withFlux(flux).drawImage(
                nx=_STAMP, ny=_STAMP, wcs=wcs.local(position), center=position
            )
            if (bounds := stamp.bounds & image.bounds).isDefined():
                image[bounds] += stamp[bounds]
        return image.array

    def exposure(
        self, pointing: Pointing, clean: np.ndarray, seed: int | Sequence[int]
    ) -> fits.PrimaryHDU:
        """A drawing with its header, on a sloping sky with noise."""
        noise = np.random.default_rng(seed).standard_normal(self.shape, np.float32)
        sky = SKY + np.linspace(-NOISE, NOISE, self.shape[1], dtype=np.float32)
        return fits.PrimaryHDU(clean + sky + NOISE * noise, self.header(pointing))


def make_scene(
    shape: tuple[int, int],
    seed: int | Sequence[int],
    *,
    spacing: float = 40.0,
    scatter: float = 2.0,
    star_share: float = 0.2,
    snr: tuple[float, float] = (100.0, 300.0),
    center: tuple[float, float] = (150.0, -30.0),
    pointing: Pointing = THREE_DITHERS[0],
) -> FieldScene:
    """Stars and exponential galaxies on a grid, each moved by up to ``scatter`` pixels.

    The galaxies come in rings of four, 45° apart, so that their own shapes cancel. ``snr`` is the
    range of their S/N in one exposure, roughly.
    """
    galsim = import_extra("galsim", "bench")
    random = np.random.default_rng(seed)
    axes = [np.arange(spacing, side - 0.75 * spacing, spacing) for side in shape[::-1]]
    xy = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    xy = random.permutation(xy + random.uniform(-scatter, scatter, xy.shape))
    rings = int(len(xy) * (1 - star_share) / 4)
    stars = len(xy) - 4 * rings

    def fourfold(values: np.ndarray, turn: complex, for_stars: float | np.ndarray) -> np.ndarray:
        members = np.outer(values, turn ** np.arange(4)).ravel()
        return np.concatenate([members, np.broadcast_to(for_stars, stars)])

    def log_uniform(low: float, high: float, count: int) -> np.ndarray:
        return low * (high / low) ** random.random(count)

    radius = fourfold(random.uniform(0.35, 0.7, rings), 1, 0.0)
    g = np.minimum(random.rayleigh(0.18, rings), 0.5) * np.exp(2j * np.pi * random.random(rings))
    sigma = np.hypot(0.5 * pointing.fwhm, 0.85 * radius) / PIXEL_SCALE
    significance = fourfold(log_uniform(*snr, rings), 1, log_uniform(100, 1000, stars))
    scene = FieldScene(shape, center, Table())
    wcs = galsim.GSFitsWCS(header=scene.header(pointing))
    ra, dec = wcs.toWorld(xy[:, 0] + 1, xy[:, 1] + 1, units="deg")
    u, v = wcs.center.project_rad(np.radians(ra), np.radians(dec))
    columns = {
        "u": np.degrees(u) * 3600,
        "v": np.degrees(v) * 3600,
        "ra": ra % 360,
        "dec": dec,
        "flux": significance * NOISE * np.sqrt(4 * np.pi) * sigma,
        "radius": radius,
        "g1": fourfold(g, 1j, 0.0).real,
        "g2": fourfold(g, 1j, 0.0).imag,
    }
    return FieldScene(shape, center, Table(columns))
