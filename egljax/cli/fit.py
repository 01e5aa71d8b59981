"""``egljax fit``: from a file of stamps to a shape catalogue."""

import sys
from typing import TYPE_CHECKING

from egljax.cli.options import CalibrationOptions, FitOptions, OutputOptions
from egljax.cli.read_options import ReadOptions
from egljax.cli.stamp_options import StampOptions
from egljax.errors import InputError

if TYPE_CHECKING:
    from egljax.io.stamps.stamp_chunk import StampSource

_CUTOUTS = {
    "skip": "from every cutout but the first, the coadd",
    "use": "from every cutout",
    "only": "from the first cutout alone",
}


def fit(
    image: str,
    /,
    *others: str,
    data: StampOptions = StampOptions(),
    reading: ReadOptions = ReadOptions(),
    settings: FitOptions = FitOptions(),
    calibration: CalibrationOptions = CalibrationOptions(),
    output: OutputOptions,
) -> None:
    """Measure the shapes of galaxies in FITS stamps or a MEDS file.

    Parameters
    ----------
    image
        One image, a cube, one stamp per HDU, or a MEDS file. `file.fits[2]` picks an HDU.
    others
        Its weights, masks and PSFs, if their names or headers say what they are; or the same
        objects in other bands.
    """
    output.check(data.paths(image, *others))
    images = data.images([image, *others], reading)
    with data.open(images, reading, settings) as source:
        if calibration.calibrate and not source.has_psf:
            raise InputError("--calibrate needs a PSF: give --psf")
        from egljax.batch import enable_compilation_cache
        from egljax.cli.finish import finish
        from egljax.cli.measure import measure_file
        from egljax.cli.preparation import Preparation
        from egljax.cli.show import progress_bar

        checked = settings.settings(), calibration.settings()
        enable_compilation_cache()
        if not output.quiet:
            print(_plan(source), file=sys.stderr, flush=True)
        with progress_bar(len(source.ids), quiet=output.quiet) as advance:
            table = measure_file(source, Preparation(data, reading), *checked, advance)
    table.meta |= {"COMMAND": "fit", "MAGZERO": source.zero_point} | data.meta(images)
    table.meta |= reading.meta() | settings.meta() | calibration.meta()
    finish(table, output)


def _plan(source: "StampSource") -> str:
    """What is about to be done, with whatever the user may not have meant."""
    from egljax.cli.show import counted

    notes = [
        "deconvolved" if source.has_psf else "as observed (no PSF)",
        "on the sky (u west, v north)" if source.frame == "sky" else "in pixel axes",
    ]
    if source.bands:
        notes.append(f"each from the bands {', '.join(source.bands)}")
    if "COADD" in source.meta:
        notes.append(_CUTOUTS[str(source.meta["COADD"])])
    return f"Measuring {counted(len(source.ids), 'shape')}: {', '.join(notes)}."
