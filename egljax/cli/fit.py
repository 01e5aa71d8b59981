"""``egljax fit``: from a file of stamps to a shape catalogue."""

from typing import TYPE_CHECKING

from egljax.cli.options import FitOptions, OutputOptions
from egljax.cli.stamp_options import StampOptions

if TYPE_CHECKING:
    from egljax.io.meds import MedsFile
    from egljax.io.stamp_set import StampSet


def fit(
    image: str,
    /,
    *,
    data: StampOptions = StampOptions(),
    settings: FitOptions = FitOptions(),
    output: OutputOptions,
) -> None:
    """Measure the shapes of galaxies in FITS stamps or a MEDS file.

    Parameters
    ----------
    image
        One image, a cube, one stamp per HDU, or a MEDS file. `file.fits[2]` picks an HDU.
    """
    output.check(data.paths(image))
    with data.open(image) as source:
        from egljax.cli.finish import finish
        from egljax.cli.measure import measure

        table = measure(source, data, settings, description=_plan(source), quiet=output.quiet)
    table.meta |= data.meta(image) | settings.meta()
    finish(table, output)


def _plan(source: "StampSet | MedsFile") -> str:
    """What is about to be done, with whatever the user may not have meant."""
    from egljax.cli.show import counted

    notes = [
        "deconvolved" if source.has_psf else "as observed (no PSF)",
        "on the sky (u west, v north)" if source.frame == "sky" else "in pixel axes",
    ]
    cutouts = {
        "skip": "from every cutout but the first, the coadd",
        "use": "from every cutout",
        "only": "from the first cutout alone",
    }
    if "COADD" in source.meta:
        notes.append(cutouts[source.meta["COADD"]])
    return f"Measuring {counted(len(source.ids), 'shape')}: {', '.join(notes)}."
