"""``egljax field``: from a survey's images to a lensing catalogue."""

from dataclasses import dataclass, replace

from cyclopts import Group, Parameter

from egljax.cli import whole_images
from egljax.cli.housekeeping import lasting_objects
from egljax.cli.options import CalibrationOptions, FitOptions, OutputOptions
from egljax.cli.read_options import ReadOptions
from egljax.cli.whole_images import ImageOptions, PsfOptions, RunOptions, Several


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
    segmentation: Several = None
    """Segmentation maps to use in place of our own."""
    threshold: float = 1.5
    """Detection threshold, in units of a pixel's noise."""
    stamp_size: int | None = None
    """One side for all stamps. By default it follows each object's size."""


def field(
    *images: str,
    pixels: ImageOptions = ImageOptions(),
    objects: ObjectOptions = ObjectOptions(),
    psf: PsfOptions = PsfOptions(),
    reading: ReadOptions = ReadOptions(),
    fit: FitOptions = FitOptions(),
    calibration: CalibrationOptions = CalibrationOptions(),
    run: RunOptions = RunOptions(),
    output: OutputOptions,
) -> None:
    """Measure the shapes of the objects in a survey's images.

    Finds the sky, the objects and the PSF, unless they are given. Exposures whose WCS overlap are
    fitted together, with a flux for each band. An interrupted run resumes when the same command is
    given again.

    Parameters
    ----------
    images
        FITS files, each a CCD or a mosaic; file.fits[2] picks an HDU.
    """
    with lasting_objects():
        from egljax.batch import enable_compilation_cache
        from egljax.cli.finish import finish
        from egljax.io.locks import sole_writer
        from egljax.survey.field.passes import run_field
        from egljax.survey.field.settings import FieldSettings
        from egljax.survey.lists import ListLayout

    files, survey = whole_images.survey_inputs(
        images, pixels, psf, reading, segmentation=objects.segmentation, threshold=objects.threshold
    )
    settings = FieldSettings(
        fit=fit.settings(),
        calibration=calibration.settings(),
        stamp_size=objects.stamp_size,
        check_psf=psf.star_output is not None or output.report is not None,
    )
    needing = (settings.calibration, settings.fit.psf_order, psf.stars, psf.star_output)
    survey = replace(survey, needs_psf=any(option is not None for option in needing))
    layout = ListLayout(
        keep=objects.keep or (),
        id_column=objects.id_column,
        position_columns=objects.position_columns,
        encoding=objects.encoding,
    )
    inputs = whole_images.input_paths(files, objects.catalog, psf.stars)
    output.check(inputs)
    whole_images.check_star_output(psf, output, inputs)
    enable_compilation_cache()
    with sole_writer(output.output):
        with whole_images.pass_bars(quiet=output.quiet) as progress:
            result = run_field(
                files,
                survey,
                settings,
                run.settings(output.output),
                catalog=objects.catalog,
                layout=layout,
                stars=psf.stars,
                progress=progress,
            )

        result.catalog.meta |= fit.meta() | reading.meta() | calibration.meta()
        result.catalog.meta |= whole_images.write_stars(result.stars, psf, output)
        finish(result.catalog, output, result.stars if result.stars else None)
        if result.stars is not None and not output.quiet:
            print(whole_images.psf_summary(result.catalog.meta))
        whole_images.end_run(result.failures, run, output.output)
