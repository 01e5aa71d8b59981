"""Fitting a file of stamps chunk by chunk, so that memory holds only the catalogue."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.units import UnrecognizedUnit

import egljax
from egljax.cli.options import CalibrationOptions, FitOptions
from egljax.cli.preparation import Preparation
from egljax.errors import BadObjectsWarning, InputError
from egljax.flags import FATAL
from egljax.io.stamps.stamp_chunk import StampChunk, StampSource

_SIZES = ("sigma", "observed_sigma", "psf_sigma")


def measure(
    source: StampSource,
    preparation: Preparation,
    settings: FitOptions,
    calibration: CalibrationOptions,
    advance: Callable[[int], None],
) -> Table:
    """The catalogue of every object, in order. ``advance`` is told how many more are done."""
    parts: list[np.ndarray] = []
    bad: dict[str, set[int]] = defaultdict(set)
    start = shown = 0

    def note(warning: BadObjectsWarning) -> None:
        bad[warning.cause] |= {start + index for index in warning.objects}

    def progress(done: int) -> None:
        nonlocal shown
        advance(start + done - shown)
        shown = start + done

    with _intercepting(note):
        for chunk, data in _read_ahead(source, preparation):
            table = _fitted(data, settings, calibration, progress)
            parts.append(_placed(table, chunk).as_array())
            start += len(chunk.ids)
    preparation.warn()
    _name_bad_objects(bad, source.ids)
    table = Table(np.concatenate(parts), meta=table.meta | source.meta, copy=False)
    _add_units(table, source)
    return table


def _fitted(
    data: dict[str, Any],
    settings: FitOptions,
    calibration: CalibrationOptions,
    progress: Callable[[int], None],
) -> Table:
    keywords, passes = settings.keywords(), 2 if calibration.calibrate else 1
    result = egljax.fit(**data, **keywords, progress=lambda done, _: progress(done // passes))
    table = result.to_table()
    if calibration.calibrate:
        calibrated = egljax.calibrate(
            **data,
            **{name: keywords[name] for name in ("dtype",) if name in keywords},
            window=calibration.window,
            seed=calibration.seed,
            progress=lambda done, total: progress((total + done) // 2),
        ).to_table()
        table.add_columns([calibrated[n] for n in calibrated.colnames if n.startswith("cal_")])
        table.meta |= calibrated.meta
    return table


def _read_ahead(
    source: StampSource, preparation: Preparation
) -> Iterator[tuple[StampChunk, dict[str, Any]]]:
    """Each chunk is read while the one before it is fitted."""

    def read(start: int, stop: int) -> tuple[StampChunk, dict[str, Any]]:
        chunk = source.read(start, stop)
        return chunk, {"image": preparation.observations(chunk)}

    first, *others = source.ranges()
    ready = read(*first)
    with ThreadPoolExecutor(1) as reader:
        for span in others:
            coming = reader.submit(read, *span)
            yield ready
            ready = coming.result()
    yield ready


@contextmanager
def _intercepting(note: Callable[[BadObjectsWarning], None]) -> Iterator[None]:
    show = warnings.showwarning

    def intercept(message: Warning | str, *where: Any, **output: Any) -> None:
        if isinstance(message, BadObjectsWarning):
            note(message)
        else:
            show(message, *where, **output)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BadObjectsWarning)
        warnings.showwarning = intercept
        yield


def _name_bad_objects(bad: dict[str, set[int]], ids: np.ndarray) -> None:
    for cause, rows in bad.items():
        cause = cause.replace("give a weight", "give --noise or --weight")
        if len(rows) == len(ids):
            which = "the stamp comes" if len(ids) == 1 else "every stamp comes"
            raise InputError(f"cannot fit: {which} with {cause}")
        warnings.warn(BadObjectsWarning(cause, ids[sorted(rows)].tolist(), len(ids)), stacklevel=2)


def _placed(table: Table, chunk: StampChunk) -> Table:
    """The rows with the file's own ids, positions and flags."""
    place = chunk.locate(np.stack([table["x"], table["y"]], -1))
    for name in {"flags", "cal_flags"} & set(table.colnames):
        # An object that could not be read was fitted as a blank, whose flags would mislead.
        table[name][:] = np.where(chunk.flags & int(FATAL), 0, table[name]) | chunk.flags
    first = {"id": chunk.ids} | place
    return Table(first | {name: table[name] for name in table.colnames if name not in first})


def _add_units(table: Table, source: StampSource) -> None:
    table.meta["FRAME"] = source.frame
    units: dict[str, Any] = {"x": "pix", "y": "pix", "ra": "deg", "dec": "deg"}
    units |= dict.fromkeys(_SIZES, "arcsec" if source.frame == "sky" else "pix")
    if isinstance(source.flux_unit, str) and source.flux_unit.strip():
        fluxes = (name for name in table.colnames if "flux" in name)
        # Few headers spell their unit as astropy does, so it is passed on as it is written.
        units |= dict.fromkeys(fluxes, UnrecognizedUnit(source.flux_unit.strip()))
    for name in units.keys() & table.colnames:
        table[name].unit = units[name]
