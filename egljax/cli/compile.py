"""``egljax compile``: fill the cache of compiled code ahead of a run."""

import time
from typing import Annotated

from cyclopts import Parameter

from egljax.cli.options import CalibrationOptions, FitOptions
from egljax.errors import InputError


def compile(
    *sides: int,
    psf_side: int = 32,
    exposures: int = 1,
    bands: int = 1,
    one_psf: bool = False,
    one_weight: bool = False,
    correlated: bool = False,
    settings: FitOptions = FitOptions(),
    calibration: CalibrationOptions = CalibrationOptions(),
    quiet: Annotated[bool, Parameter(name=["--quiet", "-q"])] = False,
) -> None:
    """Compile the CPU's code ahead of a run, into the folder EGLJAX_CACHE or ~/.cache/egljax.

    Give it the run's own settings, on the kind of processor that the run will have.

    Parameters
    ----------
    sides
        The sides of the stamps, in pixels. Without any: those that `egljax field` mostly uses.
    psf_side
        The side of the PSF images; 0 for a fit with no PSF.
    exposures
        The number of exposures of each object.
    bands
        The number of bands among an object's exposures.
    one_psf
        All objects share one PSF image.
    one_weight
        Each stamp has one noise level, and no weight map.
    correlated
        The noise is correlated, as in a coadd.
    quiet
        Print only warnings and errors.
    """
    from egljax.backend.cache import cache_folder
    from egljax.batch.ahead import Kind, compile_for
    from egljax.batch.buckets import COARSE_PSF, COARSE_SIDES

    if (folder := cache_folder()) is None:
        raise InputError("there is no cache to fill: EGLJAX_CACHE is off, or cannot be written")
    if calibration.calibrate and not psf_side:
        raise InputError("--calibrate needs a PSF, so --psf-side cannot be 0")
    sizes = [(side, psf_side) for side in sides or (48, 96)]
    if not sides:
        sizes.append((COARSE_SIDES[0], psf_side and max(psf_side, COARSE_PSF)))
    kinds = [Kind(*size, exposures, bands, one_psf, one_weight, correlated) for size in sizes]
    for kind in kinds:
        start = time.monotonic()
        compile_for(kind, settings.settings(), calibration.settings())
        if not quiet:
            print(f"Stamps of {kind.side} pixels: ready in {time.monotonic() - start:.0f} s.")
    if not quiet:
        print(f"The code is in {folder}.")
