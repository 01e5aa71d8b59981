"""``egljax shear``: from a survey's coadds to a lensing catalogue, and its null tests."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egljax.cli import whole_images
from egljax.cli.check import CheckOptions, check_after
from egljax.cli.options import OutputOptions, ReadOptions
from egljax.cli.process import lasting_objects
from egljax.cli.show import counted
from egljax.errors import InputError
from egljax.survey.settings import ShearSettings

if TYPE_CHECKING:
    from egljax.survey.shear.run import ShearResult


@whole_images.with_options(ShearSettings, omit=["segmentation"])
def shear(
    *images: str,
    star_output: whole_images.StarOutput = None,
    reading: ReadOptions = ReadOptions(),
    checks: CheckOptions = CheckOptions(),
    output: OutputOptions,
    **keywords: Any,
) -> int:
    """Measure the shear in coadds, with detection and blending calibrated.

    Finds the sky, the noise and the PSF, unless they are given. Images on one pixel grid are
    bands, and tiles that overlap give each object once. An output that ends in .parquet, or has
    no suffix, is a folder with a Parquet file for each tile. --report runs the null tests. An
    interrupted run resumes when the same command is given again.

    Parameters
    ----------
    images
        FITS files; file.fits[2] picks an HDU.
    """
    with lasting_objects():
        from egljax.backend.cache import enable_compilation_cache
        from egljax.io.outputs import sole_writer
        from egljax.io.tables.catalog_writer import write_catalog
        from egljax.survey.run import input_paths
        from egljax.survey.shear.outputs import stars_beside, unwritten
        from egljax.survey.shear.run import require_psf, run_shear

    keywords.setdefault("pieces", whole_images.pieces_beside(output.output))
    settings = ShearSettings(
        reading=reading.settings(),
        data_set=output.output if output.output.suffix.lower() in ("", ".parquet") else None,
        overwrite=output.overwrite,
        **keywords,
    )
    files = settings.image_files(images)
    require_psf(files)
    inputs = input_paths(files, settings.stars, settings.bright_stars)
    checks.refuse_early(output.report, overwrite=output.overwrite, inputs=inputs)
    if settings.data_set is None:
        star_output = star_output or stars_beside(output.output)
        whole_images.check_outputs(output, star_output, files, inputs)
    elif star_output is not None:
        raise InputError(f"--star-output is for one file: {output.output} holds its own stars")
    beside = [Path(path) for path in (star_output, settings.footprint) if path]
    whole_images.check_apart(output.output, settings.pieces, *beside, checks.numbers, output.report)
    enable_compilation_cache()
    with sole_writer(output.output):
        with whole_images.with_progress_bars(settings, quiet=output.quiet) as shown:
            result = run_shear(files, shown, reading.meta())

        if not isinstance(result.catalog, Path):
            try:
                result.catalog.meta |= whole_images.write_stars(result.stars, star_output, output)
                write_catalog(result.catalog, output.output, overwrite=output.overwrite)
            except OSError as error:
                # These are this run's own, and would stop the same command from resuming.
                for path in () if output.overwrite else beside:
                    path.unlink(missing_ok=True)
                raise unwritten(output.output, error) from error
        if not output.quiet:
            _print_summary(result, [output.output, *beside])
        status = check_after(
            output.output,
            checks,
            report=output.report,
            overwrite=output.overwrite,
            quiet=output.quiet,
            preview=result.preview,
        )
        whole_images.end_run(result.failures, settings, output.output)
    return status


def _print_summary(result: "ShearResult", written: list[Path]) -> None:
    print(f"Wrote {', '.join(map(str, written))}")
    if not isinstance(result.catalog, Path):
        meta = result.catalog.meta
        masked = counted(meta["NMASKED"], "bright star")
        print(f"{whole_images.psf_summary(meta)} Masked: {masked}.")
    if math.isfinite(result.area):
        print(f"The unmasked area is {result.area:,.{0 if result.area > 100 else 2}f} arcmin².")
