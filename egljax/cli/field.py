"""``egljax field``: from a survey's images to a lensing catalogue."""

from typing import Any

from egljax.cli import whole_images
from egljax.cli.options import CalibrationOptions, FitOptions, OutputOptions, ReadOptions
from egljax.cli.process import lasting_objects
from egljax.survey.settings import FieldSettings


@whole_images.with_options(FieldSettings)
def field(
    *images: str,
    star_output: whole_images.StarOutput = None,
    reading: ReadOptions = ReadOptions(),
    fit: FitOptions = FitOptions(),
    calibration: CalibrationOptions = CalibrationOptions(),
    output: OutputOptions,
    **keywords: Any,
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
        from egljax.cli.options import finish
        from egljax.io.outputs import sole_writer
        from egljax.survey.field.run import run_field
        from egljax.survey.run import input_paths

    keywords.setdefault("pieces", whole_images.pieces_beside(output.output))
    settings = FieldSettings(
        reading=reading.settings(),
        fit=fit.settings(),
        calibration=calibration.settings(),
        check_psf=star_output is not None or output.report is not None,
        needs_psf=star_output is not None,
        **keywords,
    )
    files = settings.image_files(images)
    inputs = input_paths(files, settings.catalog, settings.stars)
    whole_images.check_outputs(output, star_output, files, inputs)
    whole_images.check_apart(output.output, settings.pieces, star_output, output.report)
    enable_compilation_cache()
    with sole_writer(output.output):
        with whole_images.with_progress_bars(settings, quiet=output.quiet) as shown:
            result = run_field(files, shown)

        result.catalog.meta |= fit.meta() | reading.meta() | calibration.meta()
        result.catalog.meta |= whole_images.write_stars(result.stars, star_output, output)
        finish(result.catalog, output, result.stars if result.stars else None)
        if result.stars is not None and not output.quiet:
            print(whole_images.psf_summary(result.catalog.meta))
        whole_images.end_run(result.failures, settings, output.output)
