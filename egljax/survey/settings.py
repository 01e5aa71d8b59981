"""The settings that every run over whole images has, checked before any file is opened."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from egljax.errors import InputError
from egljax.io.settings import ReadSettings
from egljax.survey.extraction.settings import ExtractionSettings

if TYPE_CHECKING:
    from distributed import Client


class _Unstated(str):
    __slots__ = ()


#: The default of ``psf=``. Unlike a "stars" that is asked for, it gives way to a file's own PSF.
DEFAULT_PSF: str = _Unstated("stars")


@dataclass(frozen=True, kw_only=True)
class SurveySettings:
    """How the images are read, and what is found on them. See ``measure_field``."""

    frame: Literal["pixel", "sky"] | None = None
    separate: bool = False
    needs_psf: bool = False
    """Whether the command would refuse ``--psf none``, so that no message may advise it."""
    reading: ReadSettings = field(default_factory=ReadSettings)
    extraction: ExtractionSettings = field(default_factory=ExtractionSettings)

    def __post_init__(self) -> None:
        if self.frame not in (None, "pixel", "sky"):
            raise InputError(f"frame is {self.frame!r}: it must be one of pixel, sky")


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """Where the work is done and saved. No result depends on these."""

    workers: int | None = None
    scheduler: "str | Client | None" = None
    pieces: str | Path | None = None
    restart: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("give --workers or --scheduler, not both")
        if self.workers is not None and self.workers < 1:
            raise InputError("--workers must be 1 or more")
        if self.scheduler is not None and not self.pieces:
            raise InputError("a scheduler needs `pieces`, a folder that its workers can reach")

    @property
    def elsewhere(self) -> bool:
        """Whether other processes do the work."""
        return self.workers is not None or self.scheduler is not None
