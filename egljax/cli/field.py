"""``egljax field``: from a survey's images to a lensing catalogue."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from egljax.cli.options import CalibrationOptions, FitOptions, OutputOptions
from egljax.cli.show import counted, progress_bar
from egljax.errors import InputError

Several = Annotated[list[str] | None, Parameter(consume_multiple=True)]


@Parameter(name="*", group=Group("The images", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    """What goes with the images."""

    weight: Several = None
    """Weight maps: one for all, one for each image, or a pattern such as '{stem}.wt.fits'."""
    weight_type: Literal["ivar", "variance", "rms"] | None = None
    """What a weight map holds. By default its EXTNAME says, or else inverse variance."""
    noise: float | None = None
    """Standard deviation of a pixel. Without it or weights, it is measured from the sky."""
    mask: Several = None
    """Images that are non-zero at bad pixels."""
    mask_bits: int | None = None
    """Sum of the mask bits that make a pixel bad, such as 0x3f. By default, all."""
    segmentation: Several = None
    """Segmentation maps to use in place of our own."""
    sky: float | None = None
    """Sky level, in place of the one measured."""
    sky_box: int = 64
    """Side of the boxes in which the sky is measured, in pixels."""
    saturation: float | None = None
    """Saturation level, in place of the header's."""
    gain: float | None = None
    """Electrons per count, in place of the header's."""
    zero_point: Annotated[list[float] | None, Parameter(consume_multiple=True)] = None
    """Magnitude zero points, in place of the headers'."""
    frame: Literal["pixel", "sky"] | None = None
    """Axes of the shapes. By default the sky's (west, north), if there is a WCS."""
    separate: bool = False
    """Fit overlapping CCDs apart, not as exposures of the same objects."""


@Parameter(name="*", group=Group("The objects", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class ObjectOptions:
    """Which objects are measured."""

    catalog: Several = None
    """The objects to measure, by pixel or sky position. Without it they are detected."""
    keep: Several = None
    """Columns of the catalogue to copy, or 'all'."""
    id_column: str | None = None
    """The catalogue's column of ids."""
    position_columns: tuple[str, str] | None = None
    """The catalogue's two columns of x and y, or of ra and dec."""
    encoding: str | None = None
    """Encoding of a text catalogue, such as cp1252."""
    threshold: float = 1.5
    """Detection threshold, in units of a pixel's noise."""
    stamp_size: int | None = None
    """One side for all stamps. By default it follows each object's size."""


@Parameter(name="*", group=Group("The PSF", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class PsfOptions:
    """Where the PSF comes from."""

    psf: Several = None
    """A PSFEx, Piff or image file; 'none' for shapes as observed; or 'stars', the default."""
    psf_sky: float | None = None
    """Level under a PSF image."""
    stars: Several = None
    """A list of the PSF stars. By default they are picked by size and magnitude."""
    psf_degree: int = 2
    """Degree of the polynomial that carries the stars' PSF across each CCD."""
    reserve: float = 0.2
    """Share of the stars held back to test the PSF."""
    star_output: Path | None = None
    """Also write a table of the PSF stars beside their model."""


@Parameter(name="*", group=Group("Large runs", sort_key=4))
@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where the work is done and saved."""

    workers: int | None = None
    """Start a local Dask cluster of this many processes."""
    scheduler: str | None = None
    """Address of a Dask scheduler that you started."""
    pieces: Path | None = None
    """Folder for the saved work, until the run is complete. By default, OUTPUT.pieces."""
    restart: bool = False
    """Discard the saved work, and do not resume."""


def field(
    *images: str,
    pixels: ImageOptions = ImageOptions(),
    objects: ObjectOptions = ObjectOptions(),
    psf: PsfOptions = PsfOptions(),
    fit: FitOptions = FitOptions(),
    calibration: CalibrationOptions = CalibrationOptions(),
    run: RunOptions = RunOptions(),
    output: OutputOptions,
) -> None:
    """Measure the shapes of the objects in a survey's images.

    Finds the sky, the objects and the PSF, unless they are given. Exposures whose WCS overlap are
    fitted together. An interrupted run resumes when the same command is given again.

    Parameters
    ----------
    images
        FITS files, each a CCD or a mosaic; file.fits[2] picks an HDU.
    """
    with _lasting_objects():
        from egljax.batch import enable_compilation_cache
        from egljax.cli.finish import finish
        from egljax.io.tables.catalog_writer import write_catalog
        from egljax.survey import measure_field
        from egljax.survey.pieces import Pieces

    given = asdict(pixels) | asdict(objects) | asdict(psf) | asdict(run)
    given |= fit.keywords() | asdict(calibration)
    given = {name: value for name, value in given.items() if value is not None}
    folder = given.setdefault("pieces", Path(f"{output.output}.pieces"))
    given.pop("star_output", None)
    _check_outputs(images, given, output, psf.star_output)
    enable_compilation_cache()
    with _progress(quiet=output.quiet) as progress:
        result = measure_field(list(images), progress=progress, **given)

    result.catalog.meta |= fit.meta() | calibration.meta()
    finish(result.catalog, output, result.stars)
    if psf.star_output is not None and result.stars is not None:
        write_catalog(result.stars, psf.star_output, overwrite=output.overwrite)
    if result.stars is not None and not output.quiet:
        print(_psf_summary(result.catalog.meta))
    if result.failures:
        raise InputError(
            f"{output.output} is incomplete: {counted(len(result.failures), 'input')} named above "
            "could not be used. Mend them and repeat the command with --overwrite to add them"
        )
    Pieces(folder).discard()


@contextmanager
def _lasting_objects() -> Iterator[None]:
    """Keep the garbage collector off what imports make: that saves a tenth of one CCD's time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _check_outputs(
    images: tuple[str, ...], given: dict[str, Any], output: OutputOptions, star_output: Path | None
) -> None:
    from egljax.io.fits_file import split_hdu
    from egljax.io.tables.catalog_writer import check_catalog_path
    from egljax.survey.inputs import OWN_STARS, for_each

    specs = list(images)
    for option in ("weight", "mask", "segmentation", "catalog", "psf", "stars"):
        if images and option in given:
            specs += for_each(images, given[option], f"values of --{option}")
    inputs = [split_hdu(spec)[0] for spec in specs]
    output.check(inputs)
    if star_output is not None:
        if OWN_STARS not in given.get("psf", [OWN_STARS]):
            raise InputError("--star-output needs a PSF from the field's own stars")
        if star_output.resolve() == output.output.resolve():
            raise InputError("--star-output and --output name the same file")
        check_catalog_path(star_output, overwrite=output.overwrite, inputs=inputs)


@contextmanager
def _progress(*, quiet: bool) -> Iterator[Callable[[str, int, int], None]]:
    """One bar after another, a pass each."""
    with ExitStack() as stack:
        current, shown, advance = None, 0, None

        def show(stage: str, done: int, total: int) -> None:
            nonlocal current, shown, advance
            if stage != current or advance is None:
                stack.close()
                if done and not quiet:
                    print(f"{stage}: resuming with {done:,} of {total:,} done", file=sys.stderr)
                advance = stack.enter_context(progress_bar(total, stage, quiet=quiet))
                current, shown = stage, 0
            advance(done - shown)
            shown = done

        yield show


def _psf_summary(meta: dict[str, Any]) -> str:
    text = f"The PSF is from {counted(meta['PSFUSED'], 'star')}."
    if "PSFDS" not in meta:
        return f"{text} Too few were held back to test it."
    names = {"PSFDS": "Δσ/σ", "PSFDE1": "Δe1", "PSFDE2": "Δe2"}
    means = (f"{name} = {meta[key]:+.4f} ± {meta[key + 'E']:.4f}" for key, name in names.items())
    return f"{text} Star minus model, for {meta['PSFHELD']:,} held back: {', '.join(means)}."
