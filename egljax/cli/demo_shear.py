"""``egljax demo shear``: a blended field behind a cluster, measured and set against the truth."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from egljax import lensing, sim
from egljax.cli.check import CheckOptions
from egljax.cli.options import OutputOptions
from egljax.cli.shear import shear
from egljax.cli.show import print_rows
from egljax.errors import MissingExtraError, import_extra
from egljax.io.outputs import atomic_path
from egljax.io.tables.table_reader import read_table
from egljax.lensing.cuts import USUAL_CUTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDE, _PIXEL, _CENTER, _SKY = 2400, 0.2, (150.0, 2.0), 200.0
#: The isothermal lens's Einstein radius and core radius, in arcseconds.
_EINSTEIN_RADIUS, _CORE = 20.0, 14.0
#: The profile's least and greatest radius, and the mass map's smoothing, in arcminutes.
_NEAREST, _FARTHEST, _SMOOTHING = 0.5, 4.0, 0.5
_RINGS = 6
#: A cluster in the middle of the only tile is the very pattern that these tests look for.
_NOT_NULL = ["position", "around_tiles"]


def demo_shear(seed: int, output: OutputOptions, image: Path, picture: Path) -> None:
    """Write the ``image``, run the command on it, and print and draw what it recovers."""
    print(
        f"Drawing a deep field of {_SIDE * _PIXEL / 60:g}′ × {_SIDE * _PIXEL / 60:g}′ behind a "
        f"cluster with an Einstein radius of {_EINSTEIN_RADIUS:g}″.",
        flush=True,
    )
    scene = sim.scene(seed, _SIDE, shear=_lens, psf_e=_psf_shape, pixel_scale=_PIXEL)
    hdu = scene.hdu(center=_CENTER)
    hdu.data += _SKY
    with atomic_path(image, overwrite=output.overwrite) as partial:
        hdu.writeto(partial)

    try:
        import_extra("treecorr", "lensing")
        import_extra("matplotlib", "lensing")
    except MissingExtraError as error:
        _measure(image, OutputOptions(output=output.output, overwrite=output.overwrite))
        print(f"\nNo profile, map or report was made: {error}.")
        return
    from egljax import plot

    _measure(image, output)
    catalog = read_table(str(output.output))
    truth = _with_true_shear(catalog)
    profile = _profile(catalog)
    profile["true"] = _profile(truth)["tangential"]
    _print_profile(profile)
    plot.save(_picture(scene, catalog, truth, profile), picture, overwrite=output.overwrite)
    print(f"\nWrote the picture {picture}")


def _measure(image: Path, output: OutputOptions) -> None:
    words = ["egljax", "shear", str(image), "-o", str(output.output)]
    if output.report is not None:
        words += ["--report", str(output.report), "--skip", *_NOT_NULL]
    print(f"Measuring it, from the pixels alone:\n\n  {shlex.join(words)}\n", flush=True)
    checks = CheckOptions(skip=_NOT_NULL) if output.report else CheckOptions()
    shear(str(image), checks=checks, output=output)


def _tangential(arcsec: np.ndarray) -> np.ndarray:
    """The reduced shear of an isothermal sphere with a core."""
    softened = np.hypot(arcsec, _CORE)
    convergence = _EINSTEIN_RADIUS / (2 * softened)
    mean_within = _EINSTEIN_RADIUS / (softened + _CORE)
    return (mean_within - convergence) / (1 - convergence)


def _lens(xy: np.ndarray) -> np.ndarray:
    offset = (xy - (_SIDE - 1) / 2) @ [_PIXEL, 1j * _PIXEL]
    g = -_tangential(abs(offset)) * np.exp(2j * np.angle(offset))
    return np.stack([g.real, g.imag], -1)


def _psf_shape(xy: np.ndarray) -> np.ndarray:
    return np.array([0.04, 0.01]) + 0.06 * (xy / _SIDE - 0.5)


def _with_true_shear(catalog: Table) -> Table:
    """The catalogue with the true shear in place of each shape, to go through the same sums."""
    truth = catalog.copy()
    truth["cal_e1"], truth["cal_e2"] = _lens(np.stack([truth["x"], truth["y"]], -1)).T
    for name in truth.colnames:
        if name.endswith(("_dg1", "_dg2", "_r12", "_r21")):
            truth[name] = 0.0
    # A round source's shape is g, which a further shear at 45° moves 1 + g² times as fast.
    truth["cal_r11"] = truth["cal_r22"] = 1 + truth["cal_e1"] ** 2 + truth["cal_e2"] ** 2
    return truth


def _profile(catalog: Table) -> Table:
    return lensing.tangential_shear(
        catalog, _CENTER, USUAL_CUTS, min_sep=_NEAREST, max_sep=_FARTHEST, nbins=_RINGS
    )


def _print_profile(profile: Table) -> None:
    print("\nThe reduced shear about the cluster:")
    print_rows(
        {
            "radius": f"{ring['radius']:.2f}′",
            "galaxies": ring["pairs"],
            "true": f"{ring['true']:.3f}",
            "tangential": f"{ring['tangential']:.3f} ± {ring['error']:.3f}",
            "cross": f"{ring['cross']:+.3f}",
        }
        for ring in profile
    )
    true, measured = (profile[name] / profile["error"] for name in ("true", "tangential"))
    significance = np.linalg.norm(true)
    print(f"Recovered over true: {true @ measured / significance**2:.2f} ± {1 / significance:.2f}")


def _picture(scene: sim.Scene, catalog: Table, truth: Table, profile: Table) -> "Figure":
    from egljax import plot
    from egljax.plot.canvas import ORANGE, new_figure, panel
    from egljax.plot.lensing_panels import draw_map

    figure = new_figure(13, 8.4)
    halves = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    left, right = top.subplots(1, 2, width_ratios=[1.2, 1])

    _, ax = panel(left, "A piece of the image, and the galaxies that are used")
    ax.imshow(np.arcsinh(scene.image[:300, :480]), origin="lower", cmap="gray_r", vmin=0, vmax=4)
    used = catalog[catalog["cal_ok"] & (catalog["cal_snr"] > 10) & (catalog["cal_size"] > 0.5)]
    ax.scatter(used["x"], used["y"], 150, "none", edgecolors=ORANGE, linewidths=0.8)
    ax.set(xlim=(0, 479), ylim=(0, 299), xlabel="x (pixels)", ylabel="y (pixels)")

    plot.tangential_shear(profile, right)
    radius = np.geomspace(_NEAREST, _FARTHEST)
    right.plot(radius, _tangential(60 * radius), color="black", linewidth=1, label="true")
    right.legend(frameon=False)

    true, found = (lensing.mass_map(t, USUAL_CUTS, smoothing=_SMOOTHING) for t in (truth, catalog))
    maps = {
        "Convergence, from the true shear": true.e,
        "Recovered: the E mode": found.e,
        "The B mode, which should be noise": found.b,
    }
    for ax, (title, values) in zip(bottom.subplots(1, 3), maps.items(), strict=True):
        draw_map(ax, found, values, title, limit=float(np.nanmax([true.e, found.e])))
    return figure
