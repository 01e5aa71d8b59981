"""Measuring images whose noise is known: which bands go where, and their cells on the devices."""

import collections
import hashlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from egljax.backend.forks import refuse_if_forked
from egljax.backend.programs import program
from egljax.batch.images.cells import TWINS, CellCore, agreed_places, cell_side, cores, each_once
from egljax.batch.images.coverage import BLOCK, BandSets, at, blank_blocks, gap_distances, middles
from egljax.batch.images.placing import Placement, is_uneven, longest_core
from egljax.batch.images.recolouring import at_own_colours
from egljax.batch.images.setup import choose_setup, nearest_axes, read_window, with_side
from egljax.calibration.image import cell as core_of
from egljax.calibration.image.cell import Cell, Setup
from egljax.calibration.image.filters import Filters
from egljax.calibration.image.layout import PAGE, RIM, WIDE, Windows
from egljax.calibration.image.pixels import white_noise, with_photon_noise
from egljax.calibration.result import Calibration, no_results
from egljax.cleaning.colour_trends import ChromaticPsfs, Trend
from egljax.data.foreign import Sliceable
from egljax.data.image import Image
from egljax.data.limits import whole_number
from egljax.errors import InputError, InputWarning
from egljax.flags import Flag
from egljax.noise.level import Region
from egljax.psf.model import image_at, seams_of, varies

#: PSFs are padded to a multiple of this, so that few programs are compiled.
_PSF_STEP = 64
#: A row within so many σ of the wide window from the edge is flagged Edge.
_NEAR_EDGE = 3.1
#: The least σ of a PSF: in the image's pixels, and in its own samples.
_SHARPEST, _COARSEST = 0.55, 0.85
_FARTHEST = 2**29


def band_sets(bands: list[Image], frame: np.ndarray, window: float | None) -> BandSets:
    """Which bands measure each place. A region that is blank in all of them changes nothing."""
    if len(bands) == 1:
        return BandSets.whole(1)
    blanks = [blank_blocks(partial(_usable, band), band.shape) for band in bands]
    blanks = [
        band.offset.moved_back(blank, BLOCK) if band.offset else blank
        for band, blank in zip(bands, blanks, strict=True)
    ]
    covered = ~np.all(blanks, 0)
    distances = gap_distances([blank if blank.all() else blank & covered for blank in blanks])
    if np.isinf(distances).all() or not covered.any():
        return BandSets.whole(len(bands))
    return BandSets.of(distances, fading_reach(bands, blanks, frame, window))


def fading_reach(
    bands: list[Image], blanks: list[np.ndarray], frame: np.ndarray, window: float | None
) -> float:
    """Pixels from a hole or an edge within which rows lose weight, in the worst band's seeing."""
    seen = [(band, ~blank) for band, blank in zip(bands, blanks, strict=True) if not blank.all()]
    sigma = max((band.typical_psf(middles(blocks)).sigma for band, blocks in seen), default=0)
    return _NEAR_EDGE * float(Windows.of(sigma, 0, read_window(window), frame).sigma[WIDE])


def _usable(band: Image, region: Region) -> np.ndarray:
    return np.greater(band.pixels(region, band.typical_rms)[1], 0)


def calibrate_bands(
    bands: list[Image],
    frame: np.ndarray,
    sets: BandSets,
    *,
    window: float | None,
    seed: int,
    origin: tuple[int, int],
    draws: list[Sliceable] | None = None,
    chromatic: ChromaticPsfs | None = None,
    cell: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """``calibrate_image`` on images whose noise is known. ``frame`` is the Jacobian, of unit area.

    Each set of bands measures its own region, just as it would if it were the whole image.
    """
    refuse_if_forked()
    source, runs = _noise_source(seed, origin), []
    for number, members in enumerate(sets):
        own = [bands[k] for k in members]
        psfs = [band.typical_psf(middles(sets.choice == number)) for band in own]
        setup, every = _in_cells(choose_setup(own, psfs, frame, window), own, cell)
        wanted = [core for core in every if sets.is_near(number, core)]
        aliased = _warn_if_undersampled(np.array([psf.sigma for psf in psfs]), setup)
        unit, given = min(band.typical_rms for band in own), draws and [draws[k] for k in members]
        trends = [chromatic.trends[k] for k in members] if chromatic else []
        runs.append(_Cells(own, given, setup, unit, *source, wanted, aliased, trends))

    done, total = itertools.count(1), sum(len(run.cores) for run in runs) * (1 + bool(chromatic))

    def advance() -> None:
        if progress:
            progress(next(done), total)

    def measure(colour: float) -> Calibration:
        return _joined([replace(run, colour=colour).rows(advance) for run in runs], sets)

    return at_own_colours(measure, chromatic.locus) if chromatic else measure(0.0)


def _joined(parts: list[Calibration], sets: BandSets) -> Calibration:
    """The rows of each set of bands that lie in its own region."""
    places, kept = [np.asarray(part.centroid) for part in parts], []
    for number, (part, members) in enumerate(zip(parts, sets.members, strict=True)):
        xy = agreed_places(places[number], places[:number] + places[number + 1 :], TWINS)
        kept.append(_in_all_bands(part[at(sets.choice, xy) == number], members))
    rows = Calibration.concatenate(kept)
    return rows[np.lexsort(np.round(rows.centroid, 1).T)]


def _in_cells(setup: Setup, bands: list[Image], side: int | None) -> tuple[Setup, list[CellCore]]:
    """The setup for cells of this side, or of the best one, and the cores that cover the image."""
    margin, shape = setup.layout.margin, bands[0].shape
    psfs = [band.psf_model for band in bands]
    if side is None:
        side = cell_side(shape, margin, any(map(varies, psfs)) or is_uneven(bands))
    side = whole_number("cell", side, 2 * margin + 8, 8192)
    setup = with_side(setup, side + -side % 8)
    seams = [
        sorted({place for psf in psfs for place in seams_of(psf, shape)[axis]}) for axis in (0, 1)
    ]
    return setup, cores(shape, longest_core(bands, setup.layout.core), seams)


def _warn_if_undersampled(sigmas: np.ndarray, setup: Setup) -> bool:
    """Whether a PSF of one of these σ, in pixels, is too sharp for them or for its own samples."""
    if not ((sigmas < _SHARPEST).any() or (sigmas * setup.oversampling < _COARSEST).any()):
        return False
    advice = "give the PSF finely sampled" if sigmas.min() >= _SHARPEST else "coadd more finely"
    message = f"the PSF is {2.355 * sigmas.min():.2g} pixels wide, so shapes alias: {advice}"
    warnings.warn(message, InputWarning, stacklevel=4)
    return True


def _in_all_bands(rows: Calibration, members: np.ndarray) -> Calibration:
    """The rows, with NaN for the fluxes of the bands that are not ``members``."""

    def spread(values: np.ndarray) -> np.ndarray:
        whole = np.full((len(values), len(members), *values.shape[2:]), np.nan, values.dtype)
        whole[:, members] = values
        return whole

    names = ("band_flux", "band_flux_err", "band_flux_dg")
    return replace(rows, **{name: spread(getattr(rows, name)) for name in names})  # type: ignore[arg-type]


def _noise_source(seed: int, origin: tuple[int, int]) -> tuple[int, np.ndarray]:
    if np.shape(origin) != (2,):
        raise InputError(f"origin must be a pair (x, y) of whole numbers, not {origin!r}")
    corner = [whole_number("origin", value, -_FARTHEST, _FARTHEST) for value in origin]
    return whole_number("seed", seed, 0, 2**63 - 1), np.array(corner, np.int32)


@program
def _filters(psfs: Array, middles: Array, setup: Setup, warps: Array | None) -> Filters:
    return core_of.filters_of(psfs, middles, setup, warps)


@program
def _draw(
    image: Array, photons: Array, words: Array, corner: Array, axes: Array, setup: Setup
) -> Array:
    draw = jax.vmap(lambda words: white_noise(words, corner, setup.layout.side, axes))(words)
    return with_photon_noise(draw, image, photons)


@program
def _measure(cell: Cell, filters: Filters, setup: Setup) -> tuple[Calibration, Array]:
    return core_of.measure(jax.tree.map(jnp.asarray, cell), filters, setup)


@dataclass(frozen=True)
class _Cells:
    """The cells in which one set of bands measures an image, dealt in turn to the devices."""

    bands: list[Image]
    draws: list[Sliceable] | None
    setup: Setup
    unit: float
    seed: int
    origin: np.ndarray
    cores: list[CellCore]
    undersampled: bool
    trends: list[Trend]
    """Each band's, if the PSFs are to be those of a ``colour``."""
    colour: float = 0.0

    def rows(self, advance: Callable[[], None]) -> Calibration:
        """Each detection once. ``advance`` is called as each cell is done."""
        shape = self.bands[0].shape
        parts, depths = [self._nothing()], [np.zeros(0)]
        for core, rows in self._measured(self.cores):
            if rows is not None:
                xy = np.asarray(rows.centroid, float) + self._corner(core)
                depth = core.depth(xy)
                near = (np.asarray(rows.flags) & Flag.NoSource == 0) & (depth > -RIM)
                parts.append(replace(rows, centroid=xy)[near])
                depths.append(depth[near])
            advance()
        rows = Calibration.concatenate(parts)
        cell = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        parts.clear()
        xy = np.asarray(rows.centroid)
        edge = CellCore(0, shape[1], 0, shape[0]).depth(xy)
        kept = np.flatnonzero(each_once(xy, np.concatenate(depths), cell) & (edge >= 0))
        rows, edge = rows[kept], edge[kept].astype(np.float32)
        at_edge = edge < _NEAR_EDGE * float(self.setup.windows.sigma[WIDE])
        flags = np.int32(Flag.Edge) * at_edge | np.int32(Flag.Undersampled) * self.undersampled
        rows = replace(rows, flags=rows.flags | flags, edge_distance=edge)
        return core_of.in_unit(rows, np.float64(self.unit))

    def _nothing(self) -> Calibration:
        none = np.zeros((0, len(self.bands), 2), np.float32)
        rows = replace(no_results(none.dtype), masked_fraction=none[:, 0, 0], band_flux_dg=none)
        return replace(rows, band_flux=none[..., 0], band_flux_err=none[..., 0])

    def _measured(self, every: list[CellCore]) -> Iterator[tuple[CellCore, Calibration | None]]:
        """The next cells are started before one is waited for, so that no device stands idle."""
        devices = jax.local_devices()
        setups = [jax.device_put(self.setup, device) for device in devices]
        constant = not (any(varies(band.psf_model) for band in self.bands) or is_uneven(self.bands))
        filters: dict[int, Filters | None] = {}
        started: collections.deque = collections.deque()
        lacking = 0
        for number, core in enumerate(every):
            turn = number % len(devices)
            work, placed = None, Placement.of(self.bands, core, self._corner(core))
            if (cell := self._cell(core, placed, setups[turn], devices[turn])) is not None:
                if not constant or turn not in filters:
                    filters[turn] = self._filters(core, placed, setups[turn], devices[turn])
                if (own := filters[turn]) is None:
                    lacking += 1
                else:
                    work = (cell, own, setups[turn]), _measure(cell, own, setups[turn])
            started.append((core, work))
            while len(started) > len(devices) * (number + 1 < len(every)):
                core, work = started.popleft()
                yield core, work and _whole(*work)
        if lacking:
            message = f"{lacking} of {len(every)} cells have no usable PSF, and so no rows"
            warnings.warn(message, InputWarning, stacklevel=7)

    def _corner(self, core: CellCore) -> np.ndarray:
        return np.array([core.left, core.bottom], np.int32) - self.setup.layout.margin

    def _cell(
        self, core: CellCore, placed: Placement, setup: Setup, device: jax.Device
    ) -> Cell | None:
        """A cell's pixels on a device; None if a band has no pixel in it."""
        side, margin, corner = setup.layout.side, setup.layout.margin, self._corner(core)
        height, width = self.bands[0].shape
        given = self.draws is not None
        arrays = np.zeros((2 + given, len(self.bands), side, side), np.float32)
        for k, (band, (dx, dy)) in enumerate(zip(self.bands, placed.whole.tolist(), strict=True)):
            x, y = int(corner[0]) + dx, int(corner[1]) + dy
            left, right = max(x, 0), min(core.right + margin + dx, width)
            bottom, top = max(y, 0), min(core.top + margin + dy, height)
            if left >= right or bottom >= top:
                return None
            region = np.s_[bottom:top, left:right]
            own = np.s_[bottom - y : top - y, left - x : right - x]
            arrays[0, k][own], arrays[1, k][own] = band.pixels(region, self.unit)
            if self.draws is not None:
                arrays[2, k][own] = self.draws[k][region]  # type: ignore[index]
        if not arrays[1].any((1, 2)).all():
            return None
        photons = np.array([band.photon_noise * self.unit for band in self.bands], "f4")
        if given:
            if not np.isfinite(arrays[2].sum()):
                raise InputError("draws must be finite")
            if photons.any():
                arrays[2] = with_photon_noise(arrays[2], arrays[0], photons)
            return Cell(*jax.device_put(list(arrays), device))
        digest = hashlib.shake_128(str(self.seed).encode()).digest(8 * len(self.bands))
        words = np.frombuffer(digest, "<u4").reshape(-1, 2)
        axes = nearest_axes(np.asarray(self.setup.frame))
        image, rms, *source = jax.device_put(
            [*arrays, photons, words, corner + self.origin, axes], device
        )
        return Cell(image, rms, _draw(image, *source, setup))  # type: ignore[call-arg]

    def _filters(
        self, core: CellCore, placed: Placement, setup: Setup, device: jax.Device
    ) -> Filters | None:
        drawn = (image_at(band.psf_model, *core.middle) for band in self.bands)
        if len(images := [image for image in drawn if image is not None]) < len(self.bands):
            return None
        for k, trend in enumerate(self.trends):
            fine = self.bands[k].psf_model.oversampling
            images[k] = trend.applied(images[k][None], fine, np.array([self.colour]))[0]
        side = max(max(image.shape) for image in images)
        padded = np.zeros((len(images), *[side + -side % _PSF_STEP] * 2), np.float32)
        for place, image in zip(padded, images, strict=True):
            place[: len(image), : image.shape[1]] = image
        middles = (np.array([image.shape[::-1] for image in images], np.float32) - 1) / 2
        middles -= placed.rest * np.asarray(self.setup.oversampling)[:, None]
        padded, middles, warps = jax.device_put((padded, middles, placed.warp), device)
        return _filters(padded, middles, setup, warps)


def _whole(given: tuple[Cell, Filters, Setup], result: tuple[Calibration, Array]) -> Calibration:
    """A cell's rows, measured again with more room if it was overfull."""
    (cell, filters, setup), (rows, count) = given, result
    if (wanted := int(count)) > setup.layout.capacity:
        roomy = replace(setup.layout, capacity=PAGE * 2 ** int(np.ceil(np.log2(wanted / PAGE))))
        rows, _ = _measure(cell, filters, replace(setup, layout=roomy))
    used = wanted + -wanted % PAGE
    return jax.tree.map(lambda values: np.asarray(values)[:used], rows)
