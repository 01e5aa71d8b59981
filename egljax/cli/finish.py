"""How every fitting command ends: the catalogue, the report and the summary."""

from astropy.table import Table

from egljax.cli.options import OutputOptions
from egljax.cli.show import print_flag_summary
from egljax.io.tables.catalog_writer import write_catalog


def finish(table: Table, output: OutputOptions, psf_stars: Table | None = None) -> None:
    """Write a catalogue and, if asked, its report, and count its flags."""
    table.meta = {key: value for key, value in table.meta.items() if value is not None}
    write_catalog(table, output.output, overwrite=output.overwrite)
    written = f"{output.output}"
    if output.report is not None:
        from egljax.plot import report

        title = output.output.name
        report(table, output.report, psf_stars=psf_stars, title=title, overwrite=output.overwrite)
        written += f" and {output.report}"
    if not output.quiet:
        print(f"Wrote {written}")
        print_flag_summary(table["flags"])
        if "cal_ok" in table.colnames:
            from egljax.lensing.summary import shear_in_words

            print(shear_in_words(table))
