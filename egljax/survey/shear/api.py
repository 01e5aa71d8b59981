"""The function behind ``egljax shear``."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from egljax.io.companions import Files
from egljax.io.fits_file import split_hdu
from egljax.survey.keywords import read_keywords
from egljax.survey.lists import GivenLists, ListLayout
from egljax.survey.run import Progress
from egljax.survey.settings import RunSettings
from egljax.survey.shear.data_set import DataSet
from egljax.survey.shear.footprint import FootprintFile
from egljax.survey.shear.run import Products, ShearResult, StarLists, run_shear
from egljax.survey.shear.settings import (
    AUTOMATIC,
    DEFAULT_MASK_SNR,
    DEFAULT_NSIDE,
    ShearSettings,
    masking,
)

if TYPE_CHECKING:
    from distributed import Client


def measure_shear(
    images: Files,
    *,
    stars: GivenLists | None = None,
    bright_stars: str | Path | Table | None = AUTOMATIC,
    mask_snr: float = DEFAULT_MASK_SNR,
    position_columns: Sequence[str] | None = None,
    encoding: str | None = None,
    window: float | None = None,
    seed: int = 0,
    data_set: str | Path | None = None,
    footprint: str | Path | None = None,
    footprint_nside: int = DEFAULT_NSIDE,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    pieces: str | Path | None = None,
    restart: bool = False,
    progress: Progress | None = None,
    **image_settings: Any,
) -> ShearResult:
    """Measure the shear in coadds, with ``calibrate_image``: detection and blending are calibrated.

    Images on one pixel grid are the bands of a tile, and tiles that overlap give each object
    once. The sky, the noise and the PSF are found unless they are given.

    ```python
    sim.scene(0, 400, stars=20).hdu().writeto("coadd.fits")
    rows = egljax.survey.measure_shear("coadd.fits", psf_degree=0).catalog
    g, g_err = egljax.mean_shear(rows, "window_snr > 10 and size > 0.5")
    ```

    Args:
        images: FITS files; ``"file.fits[2]"`` picks an HDU.
        stars: A list of the PSF stars. By default they are picked by size and magnitude.
        bright_stars: Those to mask: ``"auto"``, None, or a list with an optional ``radius``.
        mask_snr: The S/N above which ``"auto"`` masks a point source.
        position_columns, encoding: For lists that do not explain themselves.
        window, seed: As in ``calibrate_image``.
        data_set: Write the rows to this folder, as a Parquet file for each tile, and do not
            hold them in memory.
        footprint, footprint_nside: Write the unmasked sky to this file, as a HealSparse map.
        overwrite: Replace a data set or a footprint that exists.
        workers, scheduler, pieces, restart, progress: As in ``measure_field``.
        **image_settings: ``psf``, ``weight``, ``mask``, ``sky``, ``band`` and the other keywords
            of ``measure_field`` that say how images are read, and what is found on them.
    """
    listed, least_snr = masking(bright_stars, mask_snr)
    nside = None if footprint is None else footprint_nside
    shear = ShearSettings(window=window, seed=seed, mask_snr=least_snr, footprint_nside=nside)
    where = RunSettings(workers=workers, scheduler=scheduler, pieces=pieces, restart=restart)
    files, survey = read_keywords(images, **image_settings)
    products = Products(
        data_set=None if data_set is None else DataSet(Path(data_set), overwrite),
        footprint=None if footprint is None else FootprintFile(Path(footprint), overwrite),
    )
    products.check([split_hdu(spec)[0] for image in files for spec in image.files])
    layout = ListLayout(position_columns=position_columns, encoding=encoding)
    lists = StarLists(psf=stars, bright=listed, layout=layout)
    return run_shear(files, survey, shear, where, lists, products, progress)
