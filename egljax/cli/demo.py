"""``egljax demo``: simulate galaxies, measure them, and compare with the truth."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter, validators

from egljax.cli.options import OutputOptions, finish
from egljax.cli.show import print_rows, progress_bar
from egljax.errors import InputError, MissingExtraError

if TYPE_CHECKING:
    import numpy as np
    from astropy.table import Table


_NAMES = {"stamps": "egljax-demo", "shear": "egljax-demo-shear"}
#: The suffixes of the files that go beside the catalogue.
_BESIDE = {"stamps": (".png",), "shear": (".png", ".html", ".image.fits", ".stars.fits")}
_COUNT = 3000
_SIDE, _PSF_FWHM, _SNR_RANGE = 48, 3.0, (30, 200)
_BIN_EDGES = (-0.7, -0.3, -0.1, 0.1, 0.3, 0.7)


def demo(
    kind: Literal["stamps", "shear"] = "stamps",
    /,
    *,
    count: Annotated[int | None, Parameter(validator=validators.Number(gte=10, lte=50_000))] = None,
    seed: Annotated[int, Parameter(validator=validators.Number(gte=0, lt=2**32))] = 0,
    output: Annotated[Path | None, Parameter(name=["--output", "-o"])] = None,
    overwrite: bool = False,
) -> None:
    """Simulate galaxies, measure them, and compare with the truth.

    Parameters
    ----------
    kind
        stamps: fit isolated galaxies. shear: run `egljax shear` on a blended field behind a
        cluster, and recover its profile and mass map.
    count
        How many stamps; 3,000 by default.
    seed
        The seed of the galaxies and their noise.
    output
        The catalogue to write; the picture goes beside it, as a PNG. By default egljax-demo.fits
        or egljax-demo-shear.fits, with a number added if that name is taken.
    overwrite
        Replace output files that exist.
    """
    from egljax.io.outputs import check_writable

    if kind == "shear" and count is not None:
        raise InputError("--count is for stamps: `egljax demo shear` draws a whole field")
    output = output or _free_name(kind, overwrite)
    options = OutputOptions(output=output, overwrite=overwrite)
    options.check()
    for suffix in _BESIDE[kind]:
        check_writable(_beside(output, suffix), overwrite=overwrite)
    if kind == "stamps":
        _demo_stamps(count or _COUNT, seed, options)
        return
    from egljax.cli.demo_shear import demo_shear

    options = OutputOptions(output=output, report=_beside(output, ".html"), overwrite=overwrite)
    demo_shear(seed, options, _beside(output, ".image.fits"), _beside(output, ".png"))


def _demo_stamps(count: int, seed: int, options: OutputOptions) -> None:
    print(
        f"Drawing {count:,} exponential galaxies at S/N {_SNR_RANGE[0]} to {_SNR_RANGE[1]}, "
        f"through an elliptical Moffat PSF of FWHM {_PSF_FWHM:g} pixels.",
        flush=True,
    )
    import egljax
    from egljax.batch import enable_compilation_cache

    enable_compilation_cache()
    images, psf, true_e = _simulate(count, seed)
    print("Fitting them. The first run also compiles the fitter, which takes a while.", flush=True)
    with progress_bar(count) as advance:
        reached = 0

        def progress(done: int, _total: int) -> None:
            nonlocal reached
            advance(done - reached)
            reached = done

        table = egljax.fit(images, 1.0, psf=psf, progress=progress).to_table()
    table["true_e1"], table["true_e2"] = true_e.T
    table.meta |= {"COMMAND": "demo", "SEED": seed}
    finish(table, options)
    _print_recovery(table)
    _draw_picture(table, images, psf, _beside(options.output, ".png"), options.overwrite)


def _beside(catalog: Path, suffix: str) -> Path:
    return catalog.with_name(catalog.name.removesuffix(".fits") + suffix)


def _free_name(kind: str, overwrite: bool) -> Path:
    def taken(name: Path) -> bool:
        return any(_beside(name, suffix).exists() for suffix in (".fits", *_BESIDE[kind]))

    numbered = (Path(f"{_NAMES[kind]}-{number}.fits") for number in itertools.count(2))
    names = itertools.chain([Path(f"{_NAMES[kind]}.fits")], numbered)
    return next(name for name in names if overwrite or not taken(name))


def _simulate(count: int, seed: int) -> tuple["np.ndarray", ...]:
    """The images, their PSF and the true shapes."""
    import jax
    import numpy as np

    from egljax import sim

    random = np.random.default_rng(seed)
    modulus, angle = random.uniform(0, _BIN_EDGES[-1], count), random.uniform(0, 2 * np.pi, count)
    true_e = modulus[:, None] * np.stack([np.cos(angle), np.sin(angle)], -1)
    radius = random.uniform(2.5, 4.0, count)
    snr = np.exp(random.uniform(np.log(_SNR_RANGE[0]), np.log(_SNR_RANGE[1]), count))

    @jax.jit
    def stamps(radius: jax.Array, e: jax.Array, snr: jax.Array) -> tuple[jax.Array, Any]:
        psf = sim.moffat(_PSF_FWHM, e=(0.08, 0.04))
        drawn = sim.simulate(seed, sim.exponential(radius, e=e), _SIDE, psf=psf, snr=snr)
        # The images are in units of the noise, so that one weight of 1 serves all.
        return drawn.image * drawn.weight[:, None, None] ** 0.5, drawn.psf

    return *jax.device_get(stamps(radius, true_e, snr)), true_e


def _print_recovery(table: "Table") -> None:
    import numpy as np

    good = table[table["ok"]]
    true, measured, error = (
        np.concatenate([good[form.format(1)], good[form.format(2)]])
        for form in ("true_e{}", "e{}", "e{}_err")
    )
    print("\nRecovered against true shape, e1 and e2 together:")
    rows = []
    for low, high in itertools.pairwise(_BIN_EDGES):
        inside = (true >= low) & (true < high)
        if (count := inside.sum()) > 1:
            spread = np.std((measured - true)[inside], ddof=1) / np.sqrt(count)
            rows.append(
                {
                    "true e": f"{low:+.1f} to {high:+.1f}",
                    "values": count,
                    "mean true": f"{true[inside].mean():+.4f}",
                    "mean recovered": f"{measured[inside].mean():+.4f} ± {spread:.4f}",
                }
            )
    print_rows(rows)
    slope = true @ measured / (true @ true)
    slope_error = np.linalg.norm(true * (measured - slope * true)) / (true @ true)
    print(f"Slope of recovered against true: {slope:.4f} ± {slope_error:.4f}")
    print(
        f"Scatter over the reported error: {np.sqrt(np.mean(((measured - true) / error) ** 2)):.2f}"
    )


def _draw_picture(
    table: "Table", images: "np.ndarray", psf: "np.ndarray", path: Path, overwrite: bool
) -> None:
    import numpy as np

    try:
        from egljax import plot
    except MissingExtraError as error:
        print(f"\nNo picture was drawn: {error}.")
        return
    true_e = np.stack([table["true_e1"], table["true_e2"]], -1)
    shown = np.argmax(np.where(table["ok"], table["snr"], 0) * np.hypot(*true_e.T))
    example = (images[shown], 1.0, psf)
    plot.save(plot.recovery(table, true_e, example=example), path, overwrite=overwrite)
    print(f"\nWrote the picture {path}")
