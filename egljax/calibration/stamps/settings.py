"""The settings of a calibration."""

from dataclasses import dataclass

from egljax.calibration.stamps.window import DEFAULT_WINDOW, NARROWEST_WINDOW
from egljax.data.limits import real_number, whole_number

_WIDEST_WINDOW = 20


@dataclass(frozen=True)
class CalibrationSettings:
    """The arguments of ``calibrate`` that are not data."""

    window: float = DEFAULT_WINDOW
    seed: int = 0

    def __post_init__(self) -> None:
        vars(self).update(
            window=real_number("window", self.window, NARROWEST_WINDOW, _WIDEST_WINDOW),
            seed=whole_number("seed", self.seed, 0, 2**63 - 1),
        )
