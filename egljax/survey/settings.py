"""The settings of ``field`` and of ``shear``, checked before any file is opened.

Each is a keyword of the function and an option of the command, whose help is its docstring.
``egljax field --help`` imports this module, so it imports neither NumPy nor JAX.
"""
# ruff: noqa: RUF009  # The defaults are made by wrappers of `field`.

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from egljax.data.limits import MAX_STAMP_SIDE, real_number, whole_number
from egljax.errors import InputError
from egljax.io.settings import ReadSettings

if TYPE_CHECKING:
    from astropy.table import Table
    from distributed import Client

    from egljax.data.settings import CalibrationSettings, FitSettings
    from egljax.io.companions import Files, ImageFiles
    from egljax.survey.lists import GivenLists

#: The headings under which ``--help`` lists the options.
IMAGES, PSF, OBJECTS = "The images", "The PSF", "The objects"
SHEAR, LARGE_RUNS = "The shear", "Large runs"

AUTOMATIC = "auto"
MAX_PSF_DEGREE = 5

_SMALLEST_STAMP = 16
#: How many σ a stamp holds where there is no fitting mask.
_FOURIER_REACH = 6.0
_NSIDES = [2**power for power in range(10, 20)]


def _setting(default: object, heading: str | None = None, option: object = None) -> Any:
    """A setting that the tasks are given, and that may not change when a run resumes.

    With a ``heading`` it is an option too, of the type ``option`` if the keyword's does not serve.
    """
    return field(default=default, metadata={"heading": heading, "option": option})


def _local(default: object, heading: str | None = None, option: object = None) -> Any:
    """A setting that only the calling process uses: an input or output, or where the work runs."""
    return field(default=default, metadata={"heading": heading, "option": option, "local": True})


@dataclass(frozen=True, kw_only=True)
class SurveySettings:
    """How whole images are read, what is found on them, and where the work is done."""

    weight: "Files | None" = _local(None, IMAGES, list[str])
    """Weight maps: one for all, one for each image, or a pattern such as '{stem}.wt.fits'."""
    noise_rms: float | None = _setting(None, IMAGES)
    """Standard deviation of a pixel. Without it or weights, it is measured from the sky."""
    noise_image: "Files | None" = _local(None, IMAGES, list[str])
    """Images of pure noise, for its correlations. By default they are measured from the sky."""
    mask: "Files | None" = _local(None, IMAGES, list[str])
    """Images that are non-zero at bad pixels."""
    sky: float | None = _setting(None, IMAGES)
    """Sky level in counts, in place of the one measured."""
    sky_box: int = _setting(64, IMAGES)
    """Side of the boxes in which the sky is measured, in pixels."""
    clean: bool = _setting(True, IMAGES)
    """Take out stripes, foreground light and offsets between images, and mask trails and spikes."""
    frame: Literal["pixel", "sky"] | None = _setting(None, IMAGES)
    """Axes of the shapes. By default the sky's (west, north), if there is a WCS."""
    separate: bool = _setting(False, IMAGES)
    """Measure overlapping images apart, not as exposures or bands of the same objects."""

    psf: "Files | None" = _local(AUTOMATIC, PSF, list[str])
    """A PSFEx, Piff or image file; 'stars'; 'none' (or None) for shapes as observed; or 'auto':
    the image's own PSF if it comes with one, or else 'stars'."""
    stars: "GivenLists | None" = _local(None, PSF, list[str])
    """A list of the PSF stars. By default they are picked by size and magnitude."""
    psf_degree: int = _setting(2, PSF)
    """Degree of the polynomial that carries the stars' PSF across each CCD."""
    reserve: float = _setting(0.2, PSF)
    """Share of the stars held back to test the PSF."""

    threshold: float = _setting(1.5, OBJECTS)
    """Detection threshold, in units of a pixel's noise. In a shear run it finds only the stars,
    for the PSF and the masks."""
    segmentation: "Files | None" = _local(None, OBJECTS, list[str])
    """Segmentation maps to use in place of our own."""
    position_columns: Sequence[str] | None = _local(None, OBJECTS, tuple[str, str])
    """The two columns of x and y, or of ra and dec, in a catalogue or a list of stars."""
    encoding: str | None = _local(None, OBJECTS)
    """Encoding of a catalogue or a list of stars that is text, such as cp1252."""

    workers: int | None = _local(None, LARGE_RUNS)
    """Start a local Dask cluster of this many processes."""
    scheduler: "str | Client | None" = _local(None, LARGE_RUNS, str)
    """Address of a Dask scheduler that you started; in Python, a client will do."""
    pieces: str | Path | None = _local(None, LARGE_RUNS, Path)
    """Folder in which the work is saved, and from which it resumes. The command's default is
    OUTPUT.pieces, which it removes once the run is complete."""
    restart: bool = _local(False, LARGE_RUNS)
    """Discard the saved work, and do not resume."""
    progress: Callable[[str, int, int], None] | None = _local(None)
    """Called with the name of a pass, its tasks done and their total."""

    reading: ReadSettings = field(default_factory=ReadSettings, metadata={"internal": True})
    needs_psf: bool = field(default=False, metadata={"internal": True})
    """Whether the run would refuse ``--psf none``, so that no message may advise it."""

    def __post_init__(self) -> None:
        _require_positive(self, "noise_rms", "threshold")
        if self.sky is not None and not (isinstance(self.sky, Real) and math.isfinite(self.sky)):
            raise InputError(f"sky is {self.sky!r}: it must be a finite number")
        real_number("reserve", self.reserve, 0, 0.5)
        whole_number("sky_box", self.sky_box, 16, 2**16)
        whole_number("psf_degree", self.psf_degree, 0, MAX_PSF_DEGREE)
        if self.frame not in (None, "pixel", "sky"):
            raise InputError(f"frame is {self.frame!r}: it must be one of pixel, sky")
        if self.weight is not None and self.noise_rms is not None:
            raise InputError("give --weight or --noise-rms, not both")
        if self.workers is not None and self.scheduler is not None:
            raise InputError("give --workers or --scheduler, not both")
        if self.workers is not None and self.workers < 1:
            raise InputError("--workers must be 1 or more")
        if self.scheduler is not None and not self.pieces:
            raise InputError("a scheduler needs `pieces`, a folder that its workers can reach")

    @property
    def list_format(self) -> dict[str, Any]:
        """The keywords with which a catalogue or a list of stars is read."""
        return {"position_columns": self.position_columns, "encoding": self.encoding}

    def image_files(self, images: "Files") -> "list[ImageFiles]":
        """Each image with its weight map, mask, PSF and other companions."""
        from egljax.io.companions import NO_PSF, pair_files

        return pair_files(
            images,
            self.reading,
            psf=None if self.psf in (AUTOMATIC, [AUTOMATIC]) else self.psf or NO_PSF,
            weight=self.weight,
            mask=self.mask,
            segmentation=self.segmentation,
            noise=self.noise_image,
        )

    def changed(self, **changes: object) -> Self:
        """A copy with other values, from which nothing is derived anew."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def for_tasks(self) -> Self:
        """A copy without the settings that only this process uses, which may hold whole tables."""
        return self.changed(**{one.name: None for one in fields(self) if "local" in one.metadata})


@dataclass(frozen=True, kw_only=True)
class FieldSettings(SurveySettings):
    """The settings of ``egljax field`` and ``measure_field``."""

    catalog: "GivenLists | None" = _local(None, OBJECTS, list[str])
    """The objects to measure, by pixel or sky position. Without it they are detected."""
    keep: Sequence[str] | str = _local((), OBJECTS, list[str])
    """Columns of the catalogue to copy, or 'all'."""
    id_column: str | None = _local(None, OBJECTS)
    """The catalogue's column of ids."""
    stamp_size: int | None = _setting(None, OBJECTS)
    """One side for all stamps, in pixels. By default it follows each object's size."""
    check_psf: bool = _setting(False)
    """Table the stars beside a PSF that comes from a file, as ``stars`` does too."""

    fit: "FitSettings" = field(metadata={"internal": True})
    calibration: "CalibrationSettings | None" = field(metadata={"internal": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stamp_size is not None:
            whole_number("stamp_size", self.stamp_size, _SMALLEST_STAMP, MAX_STAMP_SIDE)
        if self.catalog is None and (self.keep or self.id_column):
            raise InputError("--keep and --id-column need --catalog")
        if self.catalog is None and self.stars is None and self.position_columns:
            raise InputError("--position-columns needs --catalog or --stars")
        vars(self)["needs_psf"] |= bool(self.options_needing_psf)

    @property
    def options_needing_psf(self) -> list[str]:
        """The options that were given and that ``--psf none`` rules out."""
        given = {
            "--calibrate": self.calibration,
            "--psf-order": self.fit.psf_order,
            "--stars": self.stars,
        }
        return [option for option, value in given.items() if value is not None]

    @property
    def mask_sigma(self) -> float:
        """The radius of the fit's mask, in units of the object's σ."""
        return self.fit.static.mask_sigma

    @property
    def reach(self) -> float:
        """How many σ of each object its stamp must hold."""
        return max(self.mask_sigma + 0.5, _FOURIER_REACH if self.fit.engine == "fourier" else 0)


@dataclass(frozen=True, kw_only=True)
class ShearSettings(SurveySettings):
    """The settings of ``egljax shear`` and ``measure_shear``.

    Once made, ``bright_stars`` is a list or None, ``mask_snr`` is None unless bright stars are
    to be searched for, and ``footprint_nside`` is None unless a footprint is wanted.
    """

    bright_stars: "str | Path | Table | None" = _local(AUTOMATIC, SHEAR, str)
    """The stars to mask: 'auto', 'none' (or None), or a list, which may have a column 'radius'."""
    mask_snr: float | None = _setting(5000.0, SHEAR)
    """The S/N above which 'auto' masks a point source."""
    window: float | None = _setting(None, SHEAR)
    """Size of the weight, as in calibrate_image. By default it follows the PSF."""
    seed: int = _setting(0, SHEAR)
    """Seed of the noise that the calibration adds."""
    footprint: str | Path | None = _local(None, SHEAR, Path)
    """Also write the unmasked sky to this file, as a HealSparse map."""
    footprint_nside: int | None = _setting(2**17, SHEAR)
    """Resolution of the footprint, a power of two."""
    data_set: str | Path | None = _local(None)
    """Write the rows to this folder, as a Parquet file for each tile, and do not hold them in
    memory."""
    overwrite: bool = _local(False)
    """Replace a data set or a footprint that exists."""

    def __post_init__(self) -> None:
        super().__post_init__()
        word = self.bright_stars if isinstance(self.bright_stars, str) else None
        vars(self).update(
            needs_psf=True,
            bright_stars=None if word in (AUTOMATIC, "none") else self.bright_stars,
            mask_snr=self.mask_snr if word == AUTOMATIC else None,
            footprint_nside=None if self.footprint is None else self.footprint_nside,
        )
        _require_positive(self, "window", "mask_snr")
        if not (isinstance(self.seed, Integral) and 0 <= self.seed < 2**32):
            raise InputError(f"seed is {self.seed!r}: it must be a whole number from 0 to 2³² - 1")
        if self.footprint is not None and self.footprint_nside not in _NSIDES:
            raise InputError(
                f"the footprint's nside is {self.footprint_nside!r}: "
                f"it must be a power of two from {_NSIDES[0]} to {_NSIDES[-1]}"
            )


def _require_positive(settings: SurveySettings, *names: str) -> None:
    """Refuse a setting that is neither None nor a finite number above zero."""
    for name in names:
        value = getattr(settings, name)
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{name} is {value!r}: it must be a number above zero")
