"""``egljax shear``: from a survey's coadds to a lensing catalogue, and its null tests."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from cyclopts import Group, Parameter

from egljax.cli.check import CheckOptions, check_after
from egljax.cli.housekeeping import lasting_objects
from egljax.cli.options import OutputOptions
from egljax.cli.read_options import ReadOptions
from egljax.cli.show import counted
from egljax.cli.whole_images import (
    ImageOptions,
    PsfOptions,
    RunOptions,
    check_star_output,
    end_run,
    input_paths,
    pass_bars,
    psf_summary,
    survey_inputs,
    write_stars,
)
from egljax.errors import InputError
from egljax.survey.shear.settings import (
    AUTOMATIC,
    DEFAULT_MASK_SNR,
    DEFAULT_NSIDE,
    ShearSettings,
    masking,
)

if TYPE_CHECKING:
    from egljax.survey.shear.run import ShearResult


@Parameter(name="*", group=Group("The shear", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class ShearOptions:
    """The settings of ``calibrate_image``, the masks and the footprint."""

    bright_stars: str = AUTOMATIC
    """The stars to mask: 'auto', 'none', or a list, which may have a column 'radius'."""
    mask_snr: float = DEFAULT_MASK_SNR
    """The S/N above which 'auto' masks a point source."""
    threshold: float = 1.5
    """Sets the threshold at which stars are found, for the PSF and the masks, and not the rows'."""
    position_columns: tuple[str, str] | None = None
    """The two columns of x and y, or of ra and dec, in a list of stars."""
    encoding: str | None = None
    """Encoding of a list of stars that is text, such as cp1252."""
    window: float | None = None
    """Size of the weight, as in calibrate_image. By default it follows the PSF."""
    seed: int = 0
    """Seed of the noise that the calibration adds."""
    footprint: Path | None = None
    """Also write the unmasked sky as a HealSparse map."""
    footprint_nside: int = DEFAULT_NSIDE
    """Resolution of that map, a power of two."""


def shear(
    *images: str,
    pixels: ImageOptions = ImageOptions(),
    psf: PsfOptions = PsfOptions(),
    reading: ReadOptions = ReadOptions(),
    options: ShearOptions = ShearOptions(),
    checks: CheckOptions = CheckOptions(),
    run: RunOptions = RunOptions(),
    output: OutputOptions,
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
        from egljax.io.locks import sole_writer
        from egljax.io.tables.catalog_writer import write_catalog
        from egljax.survey.lists import ListLayout
        from egljax.survey.shear.data_set import DataSet, unwritten
        from egljax.survey.shear.footprint import FootprintFile
        from egljax.survey.shear.run import Products, StarLists, require_psf, run_shear
        from egljax.survey.shear.star_file import stars_beside

    listed, least_snr = masking(options.bright_stars, options.mask_snr)
    nside = None if options.footprint is None else options.footprint_nside
    settings = ShearSettings(
        window=options.window, seed=options.seed, mask_snr=least_snr, footprint_nside=nside
    )
    files, survey = survey_inputs(images, pixels, psf, reading, threshold=options.threshold)
    require_psf(files)
    inputs = input_paths(files, psf.stars, None if listed is None else [str(listed)])
    as_data_set = output.output.suffix.lower() in ("", ".parquet")
    checks.refuse_early(output.report, overwrite=output.overwrite, inputs=inputs)
    if not as_data_set:
        psf = replace(psf, star_output=psf.star_output or stars_beside(output.output))
        output.check(inputs)
        check_star_output(psf, output, inputs)
    elif psf.star_output is not None:
        raise InputError(f"--star-output is for one file: {output.output} holds its own stars")
    others = [psf.star_output, options.footprint, checks.numbers, output.report]
    _check_apart(output.output, [run.folder(output.output), *filter(None, others)])

    footprint = options.footprint
    products = Products(
        data_set=DataSet(output.output, output.overwrite) if as_data_set else None,
        footprint=None if footprint is None else FootprintFile(footprint, output.overwrite),
        cards=reading.meta(),
    )
    products.check(inputs)
    layout = ListLayout(position_columns=options.position_columns, encoding=options.encoding)
    lists = StarLists(psf=psf.stars, bright=listed, layout=layout)
    enable_compilation_cache()
    with sole_writer(output.output):
        with pass_bars(quiet=output.quiet) as progress:
            where = run.settings(output.output)
            result = run_shear(files, survey, settings, where, lists, products, progress)

        if not isinstance(result.catalog, Path):
            try:
                result.catalog.meta |= write_stars(result.stars, psf, output)
                write_catalog(result.catalog, output.output, overwrite=output.overwrite)
            except OSError as error:
                # These are this run's own, and would stop the same command from resuming.
                for path in () if output.overwrite else filter(None, (psf.star_output, footprint)):
                    path.unlink(missing_ok=True)
                raise unwritten(output.output, error) from error
        if not output.quiet:
            _print_summary(result, [output.output, psf.star_output, footprint])
        status = check_after(
            output.output,
            checks,
            report=output.report,
            overwrite=output.overwrite,
            quiet=output.quiet,
            preview=result.preview,
        )
        end_run(result.failures, run, output.output)
    return status


def _check_apart(catalog: Path, others: list[Path]) -> None:
    """No output may be another, or lie in a data set's folder."""
    taken = {catalog.resolve()}
    for path in others:
        if path.resolve() in taken:
            raise InputError(f"{path} is named for two outputs: give one another name")
        if catalog.resolve() in path.resolve().parents:
            raise InputError(f"{path} would lie inside {catalog}: write it elsewhere")
        taken.add(path.resolve())


def _print_summary(result: "ShearResult", written: list[Path | None]) -> None:
    print(f"Wrote {', '.join(str(path) for path in written if path)}")
    if not isinstance(result.catalog, Path):
        meta = result.catalog.meta
        print(f"{psf_summary(meta)} Masked: {counted(meta['NMASKED'], 'bright star')}.")
    if math.isfinite(result.area):
        print(f"The unmasked area is {result.area:,.{0 if result.area > 100 else 2}f} arcmin².")
