"""The settings of a field run, beside those that every run over whole images has."""

from dataclasses import dataclass, field

from egljax.calibration.stamps.settings import CalibrationSettings
from egljax.data.limits import MAX_STAMP_SIDE, whole_number
from egljax.solver.settings import FitSettings

_SMALLEST_SIDE = 16
#: How many σ a stamp holds where there is no fitting mask.
_FOURIER_REACH = 6.0


@dataclass(frozen=True, kw_only=True)
class FieldSettings:
    """See ``measure_field``."""

    fit: FitSettings = field(default_factory=FitSettings)
    calibration: CalibrationSettings | None = None
    stamp_size: int | None = None
    check_psf: bool = False

    def __post_init__(self) -> None:
        if self.stamp_size is not None:
            whole_number("stamp_size", self.stamp_size, _SMALLEST_SIDE, MAX_STAMP_SIDE)

    @property
    def mask_sigma(self) -> float:
        """The radius of the fit's mask."""
        return self.fit.static.mask_sigma

    @property
    def reach(self) -> float:
        """How many σ of each object its stamp must hold."""
        return max(self.mask_sigma + 0.5, _FOURIER_REACH if self.fit.engine == "fourier" else 0)
