"""How every fitting command ends: the catalogue, the report and the summary."""

from astropy.table import Table

from egljax.cli.options import OutputOptions
from egljax.cli.show import print_flag_summary
from egljax.io.catalog_writer import write_catalog


def finish(table: Table, output: OutputOptions, psf_stars: Table | None = None) -> None:
    """Write a catalogue and, if asked, its report, and count its flags."""
    write_catalog(table, output.output, overwrite=output.overwrite)
    if not output.quiet:
        print(f"Wrote {output.output}")
        print_flag_summary(table["flags"])
