"""Fitting a file of stamps chunk by chunk, so that memory holds only the catalogue."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from astropy.table import Table

from egljax.batch.catalog import add_flags, measure
from egljax.calibration.stamps.settings import CalibrationSettings
from egljax.cli.preparation import Preparation
from egljax.data import schema
from egljax.data.observations import Observations
from egljax.data.problems import in_words
from egljax.errors import BadObjectsWarning, InputError
from egljax.io.stamps.stamp_chunk import StampChunk, StampSource
from egljax.solver.settings import FitSettings


def measure_file(
    source: StampSource,
    preparation: Preparation,
    settings: FitSettings,
    calibration: CalibrationSettings | None,
    advance: Callable[[int], None],
) -> Table:
    """The catalogue of every object, in order. ``advance`` is told how many more are done."""
    parts, problems = [], []
    start = shown = 0

    def progress(done: int, _total: int) -> None:
        nonlocal shown
        advance(start + done - shown)
        shown = start + done

    for chunk, observations in _read_ahead(source, preparation):
        rows = measure(observations, settings, calibration, progress=progress)
        parts.append(_placed(rows.table, chunk).as_array())
        problems.append(rows.problems)
        start += len(chunk.ids)
    _name_bad_objects(np.concatenate(problems), source.ids)
    preparation.warn()
    meta = rows.table.meta | source.meta | preparation.meta() | {"FRAME": source.frame}
    table = Table(np.concatenate(parts), meta=meta, copy=False)
    schema.add_units(table, source.frame, source.flux_unit)
    return table


def _read_ahead(
    source: StampSource, preparation: Preparation
) -> Iterator[tuple[StampChunk, Observations]]:
    """Each chunk is read while the one before it is fitted."""

    def read(start: int, stop: int) -> tuple[StampChunk, Observations]:
        chunk = source.read(start, stop)
        return chunk, preparation.observations(chunk)

    first, *others = source.ranges()
    ready = read(*first)
    with ThreadPoolExecutor(1) as reader:
        for span in others:
            coming = reader.submit(read, *span)
            yield ready
            ready = coming.result()
    yield ready


def _name_bad_objects(problems: np.ndarray, ids: np.ndarray) -> None:
    for words, rows in in_words(problems):
        cause = words.replace("give a weight", "give --noise-rms or --weight")
        if len(rows) == len(ids):
            which = "the stamp comes" if len(ids) == 1 else "every stamp comes"
            raise InputError(f"cannot fit: {which} with {cause}")
        warnings.warn(BadObjectsWarning(cause, ids[rows].tolist(), len(ids)), stacklevel=2)


def _placed(table: Table, chunk: StampChunk) -> Table:
    """The rows with the file's own ids, positions and flags."""
    place = chunk.locate(np.stack([table["x"], table["y"]], -1))
    add_flags(table, chunk.flags)
    first = {"id": chunk.ids} | place
    return Table(first | {name: table[name] for name in table.colnames if name not in first})
