"""From a file of stamps to its catalogue: the sky, the noise and the fit, chunk by chunk.

Memory holds only two chunks and the catalogue.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from astropy.table import Table

from egljax.batch.catalog import add_flags, measure
from egljax.data import schema
from egljax.data.observations import Observations
from egljax.data.screening import in_words
from egljax.data.settings import CalibrationSettings, FitSettings, StampSettings
from egljax.data.stacks import Ragged, Stack, compact, plane_of
from egljax.data.stamp_noise import StampNoise
from egljax.errors import BadObjectsWarning, InputError, InputWarning
from egljax.io.settings import ReadSettings
from egljax.io.stamps.source import StampChunk, StampSource
from egljax.psf.pedestal import find_pedestals

#: A chunk with fewer objects takes the verdict on the noise of the one before it.
_FEWEST_JUDGED = 128


class Preparation:
    """Subtracts the sky and checks the noise of chunk after chunk, and tallies what it found."""

    def __init__(self, settings: StampSettings, reading: ReadSettings) -> None:
        self._stamps = _Pedestals("stamp", "--sky", settings.sky)
        self._psfs = _Pedestals("PSF image", "--psf-sky", reading.psf_sky)
        self._settings = settings
        self._noise: StampNoise | None = None
        #: The first verdict that found anything.
        self._notable: StampNoise | None = None

    def observations(self, chunk: StampChunk) -> Observations:
        """The chunk's data, ready to be fitted."""
        data = chunk.observations
        ready = {"image": self._stamps.subtracted(data.image, data.weight)}
        if isinstance(data.psf, np.ndarray | Ragged):
            ready["psf"] = self._psfs.subtracted(data.psf, None)
        changed = {name: stack for name, stack in ready.items() if stack is not getattr(data, name)}
        data = data.replace(**changed) if changed else data
        if not self._settings.noise_check:
            return data
        if self._noise is None or len(data) >= _FEWEST_JUDGED:
            self._noise = StampNoise.of(data)
        if self._notable is None and [*self._noise.faults(), *self._noise.correlations()]:
            self._notable = self._noise
        return self._noise.applied(data, weights=self._settings.noise_rms is None)

    def meta(self) -> dict[str, object]:
        """What was made of the noise, for the catalogue's header."""
        noise = self._notable or StampNoise({}, ())
        mended = any(noise.faults()) and self._settings.noise_rms is None
        return {"WGTFIXED": mended, "NOISECOR": any(noise.correlations())}

    def warn(self) -> None:
        """Name the pedestals that were removed, and those that were left, and what the noise is."""
        self._stamps.warn()
        self._psfs.warn()
        if self._notable is None:
            return
        advice = "--no-noise-check takes the weights as they are, and the noise as white"
        faults, said = "; ".join(self._notable.faults()), []
        if faults and self._settings.noise_rms is not None:
            faults = faults.replace("the weights say", "--noise-rms says")
            said.append(f"{faults}, so errors and mean shears will be wrong: leave out --noise-rms")
        elif faults:
            said.append(f"{faults}, so the weights were set by the sky: {advice}")
        if correlations := "; ".join(self._notable.correlations()):
            said.append(f"{correlations}, which the results allow for: {advice}")
        for message in said:
            warnings.warn(message, InputWarning, stacklevel=2)


class _Pedestals:
    """Takes constant levels from one kind of image, and remembers them for its warnings."""

    def __init__(self, noun: str, option: str, declared: float | None) -> None:
        self._noun, self._option, self._declared = noun, option, declared
        self._removed: list[np.ndarray] = []
        self._left: list[np.ndarray] = []

    def subtracted(self, stamps: Stack, weights: Stack | None) -> Stack:
        """The stamps less their pedestals; or ``stamps`` itself if none has one."""
        if isinstance(stamps, Ragged):
            return self._from_each(stamps, weights)
        assert isinstance(stamps, np.ndarray)
        own = compact(stamps)
        planes, usable = own.reshape(-1, *own.shape[2:]), None
        if isinstance(weights, Ragged):
            usable = np.array([[one > 0 for one in row] for row in weights])
        elif weights is not None:
            usable = np.asarray(weights) > 0
        if usable is not None:
            usable = np.broadcast_to(usable, own.shape).reshape(planes.shape)
        levels = self._levels(planes, usable).reshape(*own.shape[:2], 1, 1).astype(own.dtype)
        return np.broadcast_to(own - levels, stamps.shape) if levels.any() else stamps

    def _from_each(self, stamps: Ragged, weights: Stack | None) -> Ragged:
        rows, by_shape = [list(row) for row in stamps], defaultdict(list)
        for row, images in enumerate(rows):
            for exposure, image in enumerate(images):
                by_shape[image.shape].append((row, exposure))
        changed = False
        for shape, places in by_shape.items():
            usable = None
            if weights is not None:
                own = (plane_of(weights, row, k) for row, k in places)
                usable = np.array([np.broadcast_to(weight > 0, shape) for weight in own])
            levels = self._levels(np.array([rows[row][k] for row, k in places]), usable)
            for index in np.flatnonzero(levels):
                (row, k), changed = places[index], True
                rows[row][k] = rows[row][k] - float(levels[index])
        return Ragged(rows) if changed else stamps

    def _levels(self, planes: np.ndarray, usable: np.ndarray | None) -> np.ndarray:
        if self._declared is not None:
            return np.full(len(planes), self._declared)
        found = find_pedestals(planes, usable)
        # A stamp that is blank all round is judged by the border of what it has.
        for index in np.flatnonzero(~np.isfinite(planes[:, 0, 0] + planes[:, -1, -1])):
            known = np.isfinite(planes[index]) & (True if usable is None else usable[index])
            box = np.ix_(known.any(1), known.any(0))
            inner = find_pedestals(planes[index][box], known[box])
            for member, value in zip(found, inner, strict=True):
                member[index] = value
        self._removed.append(found.level[found.certain])
        self._left.append(found.level[found.suspected])
        return np.where(found.certain, found.level, 0)

    def warn(self) -> None:
        messages = (
            (self._removed, "removed a pedestal of {level} from {some}, judged by the border"),
            (self._left, "{some} may sit on a pedestal of {level}, too unclear to remove"),
        )
        for found, words in messages:
            levels = np.concatenate([np.zeros(0), *found])
            if levels.size:
                low, high = (f"{level:.5g}" for level in (levels.min(), levels.max()))
                level = low if low == high else f"about {np.median(levels):.4g} ({low} to {high})"
                said = words.format(
                    level=level, some=f"{levels.size:,} {self._noun}{'s' * (levels.size > 1)}"
                )
                advice = f"give {self._option} to set the level yourself, or {self._option} 0"
                warnings.warn(f"{said}: {advice}", InputWarning, stacklevel=2)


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
    """The prepared chunks, each read while the one before it is fitted."""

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
