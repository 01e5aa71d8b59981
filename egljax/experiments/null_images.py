"""The null tests on blended images that ``egljax shear`` measures, sound and with a fault.

``egljax bench null-images`` runs it.
"""

import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from egljax import lensing, sim
from egljax.experiments.null_rates import failure_table
from egljax.survey import measure_shear

_FWHM, _PSF_E = 0.8, (0.04, 0.02)
#: The image of each case, and the file of its PSF.
CASES = {
    "clean, PSF from the stars": ("image.fits", None),
    "clean, true PSF given": ("image.fits", "true.fits"),
    "PSF e1 wrong by 0.02": ("image.fits", "shape.fits"),
    "PSF σ wrong by 2%": ("image.fits", "size.fits"),
    "WCS mirrored": ("mirrored.fits", None),
}


def write_cases(folder: Path, seed: int, side: int = 2048) -> None:
    """The files that ``CASES`` names."""
    scene = sim.scene(seed, side, shear=(0.02, -0.01), fwhm=_FWHM, psf_e=_PSF_E, stars=6)
    hdu = scene.hdu()
    hdu.writeto(folder / "image.fits")
    hdu.header["CDELT1"] *= -1
    hdu.writeto(folder / "mirrored.fits")
    models = {
        "true": scene,
        "shape": sim.scene(0, 64, fwhm=_FWHM, psf_e=(_PSF_E[0] + 0.02, _PSF_E[1])),
        "size": sim.scene(0, 64, fwhm=1.02 * _FWHM, psf_e=_PSF_E),
    }
    for name, model in models.items():
        fits.writeto(folder / f"{name}.fits", np.asarray(model.psf))


def image_failure_rates(clean: int, others: int) -> Table:
    """So many scenes with the PSF from their stars, and so many of each other case."""
    runs: dict[str, list[lensing.Checks]] = {name: [] for name in CASES}
    for seed in range(clean):
        with tempfile.TemporaryDirectory() as name:
            write_cases(folder := Path(name), seed)
            for case, (image, psf) in list(CASES.items())[: None if seed < others else 1]:
                result = measure_shear([folder / image], psf=folder / psf if psf else "stars")
                runs[case].append(lensing.check(result.catalog, stars=result.stars))
    return failure_table(runs.items())
