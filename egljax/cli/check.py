"""``egljax check``: the null tests of a lensing catalogue, also run by ``egljax shear``."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Group, Parameter

from egljax.errors import InputError, import_extra

if TYPE_CHECKING:
    from egljax.lensing.parts import Catalog
    from egljax.survey.shear.preview import Preview

#: The exit status of --strict. An error is 1, and a wrong command line 2.
TESTS_FAILED = 3


@Parameter(name="*", group=Group("Null tests", sort_key=3.5))
@dataclass(frozen=True, kw_only=True)
class CheckOptions:
    """The settings of ``egljax.lensing.check``, and what to do with its outcome."""

    cut: Annotated[str, Parameter(allow_leading_hyphen=True)] = "snr > 10 and size > 0.5"
    """The galaxies to test, in quotes. Cuts on snr, size, fluxes and magnitudes are corrected."""
    skip: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None
    """Names of tests to leave out."""
    reference: str | None = None
    """A table of known stars with ra and dec, such as Gaia's, to test the WCS against."""
    rate: float = 0.01
    """The share of clean surveys that may fail one test or more."""
    numbers: Path | None = None
    """Also write the tests' numbers as a table: .fits, .ecsv, .csv or .parquet."""
    strict: bool = False
    """Exit with status 3 if a test fails."""

    def wanted(self, report: Path | None) -> bool:
        """Whether anything asks for the tests."""
        return report is not None or self != CheckOptions()

    def refuse_early(
        self,
        report: Path | None,
        *,
        overwrite: bool,
        inputs: Iterable[Path] = (),
        taken: Iterable[Path] = (),
    ) -> None:
        """Refuse now what would fail at the end. ``taken`` are the command's other outputs."""
        if not self.wanted(report):
            return
        from egljax.io.outputs import check_writable
        from egljax.io.tables.catalog_writer import check_catalog_path
        from egljax.lensing.astrometry import ReferenceStars
        from egljax.lensing.cuts import Cut
        from egljax.lensing.null_tests import wanted_tests

        import_extra("treecorr", "lensing")
        wanted_tests(self.skip or (), self.rate)
        Cut(self.cut)
        inputs = [*inputs, *_files(self.reference)]
        if self.reference is not None:
            ReferenceStars(self.reference)
        if self.numbers is not None:
            if self.numbers.resolve() in (path.resolve() for path in taken):
                raise InputError(f"--numbers names {self.numbers}, which is another output")
            check_catalog_path(self.numbers, overwrite=overwrite, inputs=inputs)
        if report is not None:
            if report.suffix.lower() not in (".html", ".htm"):
                raise InputError(f"{report}: the report's name must end in .html")
            check_writable(report, overwrite=overwrite, inputs=inputs)
            import_extra("matplotlib", "plot")


def check(
    catalog: str,
    /,
    *,
    stars: str | None = None,
    report: Path | None = None,
    overwrite: bool = False,
    quiet: Annotated[bool, Parameter(name=["--quiet", "-q"])] = False,
    checks: CheckOptions = CheckOptions(),
) -> int:
    """Run the null tests on a lensing catalogue.

    Each test has jackknife errors, a p-value and a verdict, with what to try if it fails.

    Parameters
    ----------
    catalog
        A file or a folder of Parquet files, from `egljax shear` or `egljax field --calibrate`.
    stars
        The table of PSF stars, from --star-output. By default, the one that the catalogue names.
    report
        Also write the tests and the mass maps on one self-contained HTML page.
    overwrite
        Replace output files that exist.
    quiet
        Print only warnings and errors.
    """
    from egljax.lensing.parts import Parts

    inputs = _files(catalog, stars)
    if checks.numbers is not None:
        inputs += Parts(catalog).star_files()
    if checks.numbers and Path(catalog).resolve() in checks.numbers.resolve().parents:
        raise InputError(f"{checks.numbers} would become a part of {catalog}: write it elsewhere")
    checks.refuse_early(report, overwrite=overwrite, inputs=inputs)
    return _run(catalog, Path(catalog).resolve().name, stars, checks, report, overwrite, quiet)


def check_after(
    catalog: Path,
    checks: CheckOptions,
    *,
    report: Path | None,
    overwrite: bool,
    quiet: bool,
    stars: "Catalog | None" = None,
    preview: "Preview | None" = None,
) -> int:
    """End a command that has written a catalogue: its mean shear, and the tests if wanted."""
    from egljax.lensing.mean_shear import shear_in_words

    if not quiet:
        print(shear_in_words(catalog), end="\n\n" if checks.wanted(report) else "\n", flush=True)
    if not checks.wanted(report):
        return 0
    return _run(catalog, catalog.name, stars, checks, report, overwrite, quiet, preview)


def _run(
    catalog: "Catalog",
    name: str,
    stars: "Catalog | None",
    options: CheckOptions,
    report: Path | None,
    overwrite: bool,
    quiet: bool,
    preview: "Preview | None" = None,
) -> int:
    from egljax import lensing
    from egljax.io.tables.catalog_writer import write_catalog

    checks = lensing.check(
        catalog,
        options.cut,
        stars=stars,
        reference=options.reference,
        skip=options.skip or (),
        rate=options.rate,
    )
    if not quiet:
        print(checks, flush=True)
    if options.numbers is not None:
        write_catalog(checks.to_table(), options.numbers, overwrite=overwrite)
    if report is not None:
        from egljax import plot

        plot.check_report(checks, report, title=name, preview=preview, overwrite=overwrite)
    if not quiet and (written := [str(path) for path in (options.numbers, report) if path]):
        print(f"Wrote {' and '.join(written)}")
    if (quiet and checks.failed) or (options.strict and not checks.made):
        print(f"egljax: warning: {checks.headline()}", file=sys.stderr)
    return TESTS_FAILED if options.strict and checks.failed else 0


def _files(*specs: str | None) -> list[Path]:
    from egljax.io.fits_file import split_hdu

    return [split_hdu(spec)[0] for spec in specs if spec and not Path(spec).is_dir()]
