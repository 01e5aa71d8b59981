"""The function behind ``egljax field``."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

from astropy.table import Table

from egljax.errors import InputError
from egljax.io.images.ccd import WeightType
from egljax.survey.inputs import NO_PSF, OWN_STARS, Files, Image, pair_files
from egljax.survey.lists import Lists
from egljax.survey.pieces import Pieces, file_stamp
from egljax.survey.run import FieldResult, Log, Progress, Run
from egljax.survey.runners import open_runner
from egljax.survey.settings import Settings


def measure_field(
    images: Files,
    *,
    catalog: Files | Table | None = None,
    psf: Files | None = OWN_STARS,
    frame: Literal["pixel", "sky"] | None = None,
    separate: bool = False,
    weight: Files | None = None,
    weight_type: WeightType | None = None,
    noise: float | None = None,
    mask: Files | None = None,
    mask_bits: int | None = None,
    segmentation: Files | None = None,
    sky: float | None = None,
    sky_box: int = 64,
    saturation: float | None = None,
    gain: float | None = None,
    zero_point: float | Sequence[float] | None = None,
    threshold: float = 1.5,
    stamp_size: int | None = None,
    keep: Sequence[str] | str = (),
    id_column: str | None = None,
    position_columns: Sequence[str] | None = None,
    encoding: str | None = None,
    stars: Files | Table | None = None,
    psf_degree: int = 2,
    reserve: float = 0.2,
    psf_sky: float | None = None,
    psf_oversampling: float = 1.0,
    calibrate: bool = False,
    window: float = 2.0,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    pieces: str | Path | None = None,
    restart: bool = False,
    progress: Progress | None = None,
    **fit_settings: Any,
) -> FieldResult:
    """Measure the shapes of the objects in FITS images.

    CCDs whose WCS overlap are fitted together. Wherever files go with images, give one for all,
    one for each, or a pattern such as ``"{stem}.weight.fits"``.

    Args:
        images: FITS files, each a CCD or a mosaic; ``"file.fits[2]"`` picks an HDU.
        catalog: The objects to measure. Without it they are detected.
        psf: ``"stars"``, a PSFEx, Piff or image file, or None for shapes as observed.
        frame: The axes of the shapes. By default the sky's, if there is a WCS.
        separate: Fit overlapping CCDs apart.
        weight: Weight maps. Without them or ``noise``, the noise is measured from the sky.
        weight_type: What a weight map holds. By default its EXTNAME says, or else ``"ivar"``.
        noise: The standard deviation of a pixel.
        mask: Images that are non-zero at bad pixels.
        mask_bits: The sum of the bits that make a pixel bad. By default, all.
        segmentation: Segmentation maps to use in place of our own.
        sky: The sky level. By default it is measured in boxes of ``sky_box`` pixels.
        saturation: In counts, in place of the header's.
        gain: Electrons per count, in place of the header's.
        zero_point: In magnitudes, in place of the header's.
        threshold: For detection, in units of a pixel's noise.
        stamp_size: One side for all stamps. By default it follows each object's size.
        keep: Columns of ``catalog`` to copy, or ``"all"``.
        id_column, position_columns, encoding: For a ``catalog`` that does not explain itself.
        stars: A list of the PSF stars. By default they are picked by size and magnitude.
        psf_degree: Of the polynomial that carries the stars' PSF across each CCD.
        reserve: The share of stars held back to test that PSF.
        psf_sky, psf_oversampling: The level under a PSF image, and its samples per pixel.
        calibrate, window, seed: Measure the shear response too, as ``egljax.calibrate`` does.
        workers: Run on a new local Dask cluster of this many processes.
        scheduler: Run on a Dask cluster of your own: its address, or a client.
        pieces: A folder in which to save the work, and from which to resume it.
        restart: Discard what is in that folder.
        progress: Called with the name of a pass, its tasks done and their total.
        **fit_settings: ``order``, ``engine`` and the other settings of ``egljax.fit``.
    """
    settings = Settings(
        frame=frame,
        separate=separate,
        weight_type=weight_type,
        mask_bits=mask_bits,
        noise=noise,
        sky=sky,
        sky_box=sky_box,
        saturation=saturation,
        gain=gain,
        threshold=threshold,
        stamp_size=stamp_size,
        psf_sky=psf_sky,
        psf_oversampling=psf_oversampling,
        psf_degree=psf_degree,
        reserve=reserve,
        calibrate=calibrate,
        window=window,
        seed=seed,
        fit=fit_settings,
    )
    sources = pair_files(images, psf, weight, mask, segmentation, zero_point)
    psfs = {source.psf for source in sources}
    conflicts = {
        "give --weight or --noise, not both": weight is not None and noise is not None,
        "give --workers or --scheduler, not both": workers is not None and scheduler is not None,
        "--workers must be 1 or more": workers is not None and workers < 1,
        "a scheduler needs `pieces`, a folder that its workers can reach": scheduler and not pieces,
        "either every image has a PSF, or none has": NO_PSF in psfs and len(psfs) > 1,
        "--stars is used only with --psf stars": stars is not None and OWN_STARS not in psfs,
        "--calibrate needs a PSF": calibrate and NO_PSF in psfs,
        "--keep, --id-column and --position-columns need --catalog": catalog is None
        and (keep or id_column or position_columns),
    }
    for message, found in conflicts.items():
        if found:
            raise InputError(message)
    settings.check_fit(psf=NO_PSF not in psfs)

    log = Log()
    reading = {"keep": keep, "id_column": id_column, "position_columns": position_columns}
    lists = [
        None
        if given is None
        else Lists.read(given, sources, log.fail, encoding=encoding, **options)
        for given, options in ((catalog, reading), (stars, {}))
    ]
    with ExitStack() as stack:
        folder = Path(pieces or stack.enter_context(tempfile.TemporaryDirectory()))
        saved = Pieces(folder.expanduser().absolute())
        saved.begin(*_fingerprints(settings, sources, *lists), restart=restart)
        stack.callback(saved.discard_if_unused)
        if workers is not None or scheduler is not None:
            sources = [source.absolute() for source in sources]
        runner = stack.enter_context(open_runner(workers, scheduler))
        return Run(settings, saved, runner, log, progress).measure(sources, *lists)


def _fingerprints(
    settings: Settings, images: list[Image], catalog: Lists | None, stars: Lists | None
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """What must not change for a run to resume, each under the words that would name it."""
    values = asdict(settings)
    values = {f"the setting {name}": value for name, value in (values.pop("fit") | values).items()}
    images = [image.absolute() for image in images]
    values["the list of files or their zero points"] = [asdict(image) for image in images]
    return values, [
        {spec: file_stamp(spec) for spec in image.files}
        | {
            "the catalogue": catalog and catalog.digest(image.index),
            "the list of stars": stars and stars.digest(image.index),
        }
        for image in images
    ]
