"""Draw the README's three pictures, from real runs on simulated data."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

import egljax
from egljax import lensing, sim
from egljax.geometry import e_to_eta
from egljax.plot.canvas import BLUE, ORANGE, new_figure, save

IMAGES = Path(__file__).parents[1] / "docs/images"
PIXEL = 0.2


def outline(ax: Axes, center: np.ndarray, radius: float, e: np.ndarray, **style: object) -> None:
    stretch = np.exp(np.hypot(*e_to_eta(np.asarray(e))) / 2)
    angle = np.degrees(np.arctan2(e[1], e[0])) / 2
    sides = 2 * radius * stretch, 2 * radius / stretch
    ax.add_patch(Ellipse(center, *sides, angle=angle, fill=False, **style))


def draw_fit(ax: Axes) -> None:
    galaxy = sim.exponential(4.0, e=(0.3, 0.55))
    stamps = sim.simulate(0, galaxy, 48, psf=sim.moffat(5.0), count=2, snr=80)
    fit = egljax.fit(**stamps.data)[0]
    ax.imshow(stamps.image[0], "gray_r", origin="lower")
    radius = 2 * fit.observed_sigma
    outline(ax, fit.centroid, radius, fit.observed_e, color=BLUE, lw=2, ls="--", label="observed")
    outline(ax, fit.centroid, radius, fit.distortion, color=ORANGE, lw=2, label="before the PSF")
    ax.legend(loc="upper left", framealpha=0.9)


def draw_field(ax: Axes) -> None:
    scene = sim.scene(3, 700, stars=8, noise=1.5)
    with tempfile.TemporaryDirectory() as folder:
        scene.hdu().writeto(path := Path(folder, "image.fits"))
        catalog = egljax.survey.measure_field(path).catalog
    ax.imshow(np.arcsinh(scene.image / 1.5), "gray_r", origin="lower", vmin=0, vmax=4)
    for row in catalog[(catalog["weight"] > 0) & (catalog["snr"] > 15)]:
        radius = 2.5 * row["observed_sigma"] / PIXEL
        outline(ax, (row["x"], row["y"]), radius, (row["e1"], row["e2"]), color=ORANGE, lw=1.3)
    ax.set(xlim=(230, 470), ylim=(230, 470))


def draw_shear(ax: Axes, side: int = 2400) -> None:
    def lens(xy: np.ndarray) -> np.ndarray:
        offset = (xy - side / 2) @ [1, 1j]
        g = -60 * offset**2 / (abs(offset) ** 2 + 100**2) ** 1.5
        return np.stack([g.real, g.imag], -1)

    catalog = egljax.calibrate_image(**sim.scene(0, side, shear=lens).data)
    kappa = lensing.mass_map(catalog, smoothing=130).e
    ax.imshow(kappa, "RdBu_r", origin="lower", vmin=-np.nanmax(kappa), vmax=np.nanmax(kappa))


if __name__ == "__main__":
    for name, draw in {"fit": draw_fit, "field": draw_field, "shear": draw_shear}.items():
        figure = new_figure(2.6, 2.6)
        draw(ax := figure.add_axes((0, 0, 1, 1)))
        ax.set_axis_off()
        figure.set_layout_engine("none")
        save(figure, IMAGES / f"{name}.png", overwrite=True)
