"""``measure_field``: the keywords of a field run, made into its settings."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from egljax.calibration.stamps.settings import CalibrationSettings
from egljax.errors import InputError
from egljax.io.companions import Files
from egljax.io.settings import PsfPixel, SipChoice, WeightType
from egljax.solver.settings import FitSettings
from egljax.survey.field.passes import FieldResult, run_field
from egljax.survey.field.settings import FieldSettings
from egljax.survey.keywords import read_keywords
from egljax.survey.lists import GivenLists, ListLayout
from egljax.survey.run import Progress
from egljax.survey.settings import DEFAULT_PSF, RunSettings

if TYPE_CHECKING:
    from distributed import Client


class _UnstatedSampling(float):
    __slots__ = ()


#: Unlike a 1 that is asked for, it gives way to the headers.
_ONE = _UnstatedSampling(1)


def measure_field(
    images: Files,
    *,
    catalog: GivenLists | None = None,
    psf: Files | None = DEFAULT_PSF,
    frame: Literal["pixel", "sky"] | None = None,
    separate: bool = False,
    weight: Files | None = None,
    weight_type: WeightType | None = None,
    noise_rms: float | None = None,
    mask: Files | None = None,
    mask_bits: int | str | None = None,
    segmentation: Files | None = None,
    sky: float | None = None,
    sky_box: int = 64,
    saturation: float | None = None,
    electrons_per_count: float | None = None,
    zero_point: float | Sequence[float] | None = None,
    threshold: float = 1.5,
    stamp_size: int | None = None,
    keep: Sequence[str] | str = (),
    id_column: str | None = None,
    position_columns: Sequence[str] | None = None,
    encoding: str | None = None,
    stars: GivenLists | None = None,
    psf_degree: int = 2,
    reserve: float = 0.2,
    psf_sky: float | None = None,
    psf_oversampling: float = _ONE,
    calibrate: bool = False,
    window: float = 2.0,
    seed: int = 0,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    pieces: str | Path | None = None,
    restart: bool = False,
    progress: Progress | None = None,
    noise_image: Files | None = None,
    band: str | Sequence[str] | None = None,
    plane: str | Sequence[str] | None = None,
    sip: SipChoice | None = None,
    psf_pixel: PsfPixel | None = None,
    psf_chip: str | int | None = None,
    check_psf: bool = False,
    **fit_settings: Any,
) -> FieldResult:
    """Measure the shapes of the objects in FITS images.

    Use it for each galaxy's own shape, from single exposures or coadds: it finds the sky, the
    noise, the objects and the PSF. For the mean shear of a deep coadd, use ``measure_shear``.

    ```python
    sim.scene(0, 400, stars=20, faintest=24).hdu().writeto("ccd.fits")
    shapes = egljax.survey.measure_field("ccd.fits", psf_degree=0).catalog
    ```

    CCDs whose WCS overlap are fitted together, with a flux for each band.
    Wherever files go with images, give one for all, one for each, or a pattern such as
    ``"{stem}.weight.fits"``.

    Args:
        images: FITS files, each a CCD or a mosaic; ``"file.fits[2]"`` picks an HDU.
        catalog: The objects to measure. Without it they are detected.
        psf: ``"stars"``, a PSFEx, Piff or image file, or None for shapes as observed.
            Left out, it is the image's own PSF if it comes with one, or else ``"stars"``.
        frame: The axes of the shapes. By default the sky's, if there is a WCS.
        separate: Fit overlapping CCDs apart.
        weight: Weight maps. Without them or ``noise_rms``, the noise is measured from the sky.
        weight_type: What a weight map holds. By default its EXTNAME says, or else ``"ivar"``.
        noise_rms: The standard deviation of a pixel.
        mask: Images that are non-zero at bad pixels.
        mask_bits: The bits that make a pixel bad, summed or named. By default the survey's.
        segmentation: Segmentation maps to use in place of our own.
        sky: The sky level. By default it is measured in boxes of ``sky_box`` pixels.
        saturation: In counts, in place of the header's.
        electrons_per_count: The detector's gain, in place of the header's.
        zero_point: In magnitudes, in place of the header's.
        threshold: For detection, in units of a pixel's noise.
        stamp_size: One side for all stamps. By default it follows each object's size.
        keep: Columns of ``catalog`` to copy, or ``"all"``.
        id_column, position_columns, encoding: For a ``catalog`` that does not explain itself.
        stars: A list of the PSF stars. By default they are picked by size and magnitude.
        psf_degree: Of the polynomial that carries the stars' PSF across each CCD.
        reserve: The share of stars held back to test that PSF.
        psf_sky, psf_oversampling: The level under a PSF image, and its samples per pixel.
            Left out, those are taken from the headers, or else are 1.
        calibrate, window, seed: Measure the shear response too, as ``egljax.calibrate`` does.
        workers: Run on a new local Dask cluster of this many processes.
        scheduler: Run on a Dask cluster of your own: its address, or a client.
        pieces: A folder in which to save the work, and from which to resume it.
        restart: Discard what is in that folder.
        progress: Called with the name of a pass, its tasks done and their total.
        noise_image: Images of pure noise, for its correlations. By default the sky's are used.
        band, plane, sip, psf_pixel, psf_chip: In place of what ``egljax inspect`` shows.
        check_psf: Table the stars beside a PSF that comes from a file, as ``stars`` does too.
        **fit_settings: ``order``, ``engine`` and the other settings of ``egljax.fit``.
    """
    if unknown := fit_settings.keys() - {member.name for member in fields(FitSettings)}:
        raise InputError(f"a field takes no {min(unknown)}: it is no setting of the fit")
    files, survey = read_keywords(
        images,
        psf=psf,
        frame=frame,
        separate=separate,
        weight=weight,
        noise_rms=noise_rms,
        noise_image=noise_image,
        mask=mask,
        segmentation=segmentation,
        sky=sky,
        sky_box=sky_box,
        threshold=threshold,
        psf_degree=psf_degree,
        reserve=reserve,
        plane=plane,
        weight_type=weight_type,
        mask_bits=mask_bits,
        band=band,
        zero_point=zero_point,
        saturation=saturation,
        electrons_per_count=electrons_per_count,
        sip=sip,
        psf_oversampling=None if psf_oversampling is _ONE else psf_oversampling,
        psf_pixel=psf_pixel,
        psf_sky=psf_sky,
        psf_chip=psf_chip,
    )
    return run_field(
        files,
        survey,
        FieldSettings(
            fit=FitSettings(**fit_settings),
            calibration=CalibrationSettings(window, seed) if calibrate else None,
            stamp_size=stamp_size,
            check_psf=check_psf,
        ),
        RunSettings(workers=workers, scheduler=scheduler, pieces=pieces, restart=restart),
        catalog=catalog,
        layout=ListLayout(
            keep=keep, id_column=id_column, position_columns=position_columns, encoding=encoding
        ),
        stars=stars,
        progress=progress,
    )
