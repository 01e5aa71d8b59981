"""The one path from observations to the rows of a catalogue: fit, and then calibrate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from egljax.batch.calibrating import calibrate_objects
from egljax.batch.fitting import fit_objects
from egljax.data.observations import Observations
from egljax.data.settings import CalibrationSettings, FitSettings
from egljax.flags import FATAL, Flag

_SHAPES = ("e1", "e2", "e1_err", "e2_err", "g1", "g2")


class Measured(NamedTuple):
    """A catalogue with a row for each object, in order."""

    table: Table
    #: The bits of ``Problem``, which say why a row has the flag BadInput.
    problems: np.ndarray


def measure(
    observations: Observations,
    fit: FitSettings,
    calibration: CalibrationSettings | None = None,
    *,
    to_calibrate: Observations | None = None,
    sky_weights: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Measured:
    """Measure every object. Nothing is raised or warned about any one of them.

    ``to_calibrate`` holds other stamps of the same objects, if the calibration needs its own.
    ``sky_weights`` says that the weights hold no shot noise, and must be used as they are.
    ``progress`` is called with the number of objects done and their total.
    """
    passes = 1 if calibration is None else 2

    def advance(finished: int) -> Callable[[int, int], None] | None:
        if progress is None:
            return None
        return lambda done, total: progress((finished * total + done) // passes, total)

    result, problems = fit_objects(observations, fit, advance(0), sky_weights=sky_weights)
    table = result.to_table()
    if calibration is not None:
        stamps = observations if to_calibrate is None else to_calibrate
        calibrated, more = calibrate_objects(stamps, calibration, fit.dtype, progress=advance(1))
        own = calibrated.to_table()
        table.add_columns([own[name] for name in own.colnames if name not in table.colnames])
        problems = problems | more
    return Measured(table, problems)


def add_flags(table: Table, flags: np.ndarray) -> None:
    """Add a reader's flags to a catalogue. A fatal one takes a row's shapes and its weight."""
    lost = flags & int(FATAL) != 0
    for name in {"flags", "cal_flags"} & set(table.colnames):
        # An object that could not be read was fitted as a blank, whose flags would mislead.
        table[name][:] = np.where(flags & int(Flag.BadInput), 0, table[name]) | flags
    table["ok"][lost] = False
    for name in table.colnames:
        if name in _SHAPES or (name.startswith("cal_") and table[name].dtype.kind == "f"):
            table[name][lost] = 0 if name == "cal_weight" else np.nan
    if "cal_ok" in table.colnames:
        table["cal_ok"][lost] = False
        table["cal_flags"][lost] |= int(Flag.Uncalibrated)
