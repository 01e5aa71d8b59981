"""An image's sky level and noise, each on a coarse mesh, from the pixels between its objects."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sep

from egljax.cleaning.binning import Binned
from egljax.data.image import Image
from egljax.errors import InputError
from egljax.noise.covariance import aperture_factor
from egljax.noise.level import Region, robust_scatter, roughness
from egljax.noise.measure import measure_noise, misstated
from egljax.noise.model import Noise
from egljax.noise.spectrum import NoiseFit
from egljax.noise.weights import WeightReading, read_weights
from egljax.survey.extraction.mesh import broad_part, cell_centers, interpolation, median_filter
from egljax.survey.settings import SurveySettings

#: Neighbouring pixels of a noisy image differ by more than this share of its scatter.
_LEAST_ROUGHNESS = 0.2
_LEAST_FREE_SHARE = 0.2
#: Undetected galaxies do not raise the scatter of the sky by this factor, but bright wings do.
_LIGHT_IN_SCATTER = 1.08
#: Objects are kept out of the sky by whole blocks of this many pixels, and one block more.
_BLOCK, _BLOCK_SIGMAS = 4, 3.5
#: A halo takes up little of a square of so many cells.
_HALO_CELLS = 9
#: Whole-image arithmetic goes by so many rows at a time, which stay in the cache.
_BAND = 32


class CleanImage(NamedTuple):
    """Rows of an image, with the sky removed."""

    image: np.ndarray
    inverse_rms: np.ndarray
    """1/σ of the sky alone. Unlike a weight, it fits in float32 in any unit of flux."""
    good: np.ndarray
    saturated: np.ndarray
    first_row: int

    def whitened(self, region: Region) -> np.ndarray:
        """A region over its σ, with NaN where it is masked."""
        return np.where(self.good[region], self.image[region] * self.inverse_rms[region], np.nan)

    def pixels(self, region: Region, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """A region's counts and their σ, in multiples of ``unit``. σ is zero where it is masked."""
        precision = self.inverse_rms[region] * np.float32(unit)
        usable = self.good[region] & (precision > 0)
        rms = np.divide(1, precision, out=np.zeros_like(precision), where=usable)
        return self.image[region] / np.float32(unit), rms

    @property
    def typical_rms(self) -> float:
        """The σ of a typical pixel, in counts."""
        sample = self.inverse_rms[::7, ::7][self.good[::7, ::7]]
        return 1 / float(np.median(sample) if sample.size else self.inverse_rms.max())


@dataclass(frozen=True)
class Sky:
    """What lies under an image's objects."""

    level: np.ndarray
    precision: np.ndarray
    """1/rms, or the factor on the weight map's relative 1/rms if there is one."""
    weights: WeightReading | None
    noisy: bool
    """False for an image that shows no noise of its own, such as a model."""
    correlation: np.ndarray | None = None
    """The correlation of the noise of two pixels at each lag, or None if it is white."""

    def subtract(self, pixels: Image, height: int) -> CleanImage:
        """Remove the sky from rows of an image that has ``height`` rows in all."""
        (rows, width), first_row = pixels.shape, pixels.first_row
        down = interpolation(len(self.level), height)[first_row : first_row + rows]
        across = interpolation(self.level.shape[1], width).T
        # The bulk of the level goes first, so that float32 is enough for the rest.
        bulk = np.float32(np.median(self.level))
        level, precision = (
            (down @ mesh).astype(np.float32) for mesh in (self.level - bulk, self.precision)
        )
        least = np.float32(self.precision.min() / 2)
        image, inverse_rms = (np.empty((rows, width), np.float32) for _ in range(2))
        for band in (slice(start, start + _BAND) for start in range(0, rows, _BAND)):
            np.subtract(pixels.counts[band] - bulk, level[band] @ across, out=image[band])
            np.maximum(precision[band] @ across, least, out=inverse_rms[band])
            if self.weights is not None and pixels.noise.inverse_variance is not None:
                inverse_rms[band] *= self.weights.relative(
                    pixels.noise.inverse_rms(band), image[band], first_row + band.start
                )
        return CleanImage(image, inverse_rms, pixels.good, pixels.saturated, first_row)

    def bumps(self, shape: tuple[int, int], bins: Binned) -> np.ndarray:
        """The part of the level that may be bright objects' halos, in the bins of an image."""
        down, across = (
            interpolation(cells, side).take(
                bins.to_pixels(np.arange(count)).astype(int), 0, mode="clip"
            )
            for cells, side, count in zip(self.level.shape, shape, bins.mean.shape, strict=True)
        )
        return down @ (self.level - broad_part(self.level, _HALO_CELLS)).astype("f4") @ across.T

    @property
    def counts_per_electron(self) -> float:
        """The inverse gain that the shot noise in the weight map implies, or 0 if it has none."""
        slope = self.weights.variance_per_count if self.weights else 0.0
        return slope / float(np.median(self.precision)) ** 2


def measure_sky(pixels: Image, settings: SurveySettings) -> tuple[Sky, list[str]]:
    """The sky, and what the user should know of it. A level or noise that is given is kept."""
    sky, height = _rough_sky(pixels, settings), len(pixels.counts)
    notes = []
    if pixels.good.mean() < 0.1:
        notes.append("over 90% of the pixels are bad; in a mask, zero marks the good ones")
    frame = sky.subtract(pixels, height)
    if pixels.noise.inverse_variance is not None and settings.noise_rms is None:
        rough = roughness(frame.whitened, pixels.shape, 100_000)
        resampled = rough is not None and not rough.is_white()
        weights, fault = read_weights(
            pixels.noise.inverse_rms(),
            frame.image,
            frame.good,
            noisy=sky.noisy,
            resampled=resampled,
        )
        sky = replace(sky, weights=weights, precision=np.full(sky.level.shape, weights.unit))
        frame = sky.subtract(pixels, height)
        if fault:
            notes.append(f"its weight map {fault}, and is read accordingly: check --weight-type")

    free = _between_objects(frame)
    shift, excess = _cell_statistics(frame, free, sky.level.shape)
    if settings.sky is None:
        sky = replace(sky, level=median_filter(sky.level + shift))
    if not sky.noisy:
        return sky, notes
    if settings.noise_rms is None and sky.weights is None:
        sky, ratio = _with_own_noise(sky, frame, excess), 1.0
    else:
        fit = measure_noise(frame.whitened, pixels.shape) or _by_scatter(frame, excess)
        sky, ratio = replace(sky, correlation=fit.correlation), 1.0 if fit.as_stated else fit.rms
    if pixels.noise_image is not None:
        pure = np.where(frame.good, pixels.noise_image * frame.inverse_rms, np.nan)
        sky = replace(sky, correlation=Noise().with_image(pure).correlation)

    # A drizzled image's map gives the noise of large areas, not that of a pixel.
    ratios = (ratio, ratio * aperture_factor(sky.correlation, np.inf))
    if all(map(misstated, ratios)) and np.prod(np.log(ratios)) > 0:
        if settings.noise_rms is not None:
            notes.append(f"its noise is {ratio:.3g} times what --noise-rms says")
        elif sky.weights is not None and sky.weights.power == 1:
            notes.append(
                f"its noise is {ratio:.3g} times what its weight map says, so the weights are "
                "taken as relative and rescaled; check --weight-type"
            )
    return sky if sky.weights is None else replace(sky, precision=sky.precision / ratio), notes


def _with_own_noise(sky: Sky, frame: CleanImage, excess: np.ndarray) -> Sky:
    """The sky of an image with no weights. Its depth follows each cell's ``excess`` scatter."""
    down, across = map(interpolation, excess.shape, frame.good.shape)

    def measured(precision: np.ndarray) -> NoiseFit:
        def whitened(region: Region) -> np.ndarray:
            factor = down[region[0]] @ precision.astype(np.float32) @ across[region[1]].T
            return np.where(frame.good[region], frame.image[region] * factor, np.nan)

        return measure_noise(whitened, frame.good.shape) or NoiseFit(1.0, None, False)

    precision = median_filter(sky.precision / np.nan_to_num(excess, nan=1.0))
    fit = measured(precision)
    if fit.correlation is None and _LIGHT_IN_SCATTER * fit.rms < 1:
        # The scatter is that of the light, and so is its pattern.
        precision = np.full(excess.shape, np.median(precision))
        fit = measured(precision)
    return replace(sky, precision=precision / fit.rms, correlation=fit.correlation)


def _by_scatter(frame: CleanImage, excess: np.ndarray) -> NoiseFit:
    """The noise of an image that has too little sky for more than its scatter."""
    if np.isnan(excess).all():
        excess = np.array(robust_scatter(frame.image[frame.good] * frame.inverse_rms[frame.good]))
    scatter = float(np.nanmedian(excess)) or 1.0
    return NoiseFit(scatter, None, not misstated(scatter))


def _rough_sky(pixels: Image, settings: SurveySettings) -> Sky:
    """A sky that is good enough to tell where the objects are. It ignores a weight map."""
    stride = 2 if min(pixels.counts.shape) >= 512 else 1
    counts, good = pixels.counts[::stride, ::stride], pixels.good[::stride, ::stride]
    noise_unknown = settings.noise_rms is None and pixels.noise.inverse_variance is None
    if not good.any():
        raise InputError("it has no usable pixel: all are blank, masked or of zero weight")

    sample = counts[good]
    low, middle, high = np.percentile(sample[:: 1 + sample.size // 20_000], [10, 50, 90])
    unit = float(high - low) or float(np.abs(sample).max()) or 1.0
    with np.errstate(over="ignore"):
        scaled = np.ascontiguousarray(((counts - middle) / unit).clip(-1e12, 1e12), np.float32)
    box = settings.sky_box // stride
    background = sep.Background(scaled, mask=~good, bw=box, bh=box)
    cells = [max(1, round(side / settings.sky_box)) for side in pixels.counts.shape]
    nodes = np.ix_(
        *(cell_centers(n, side).astype(int) for n, side in zip(cells, counts.shape, strict=True))
    )
    smooth = background.back()
    level = middle + unit * smooth[nodes].astype(float)
    level = level if settings.sky is None else np.full(cells, float(settings.sky))
    noisy = _is_noisy(scaled - smooth, good, background.globalrms)

    precision = np.full(cells, 1 / (settings.noise_rms or unit))
    if noise_unknown:
        if not noisy:
            raise InputError("it shows no noise to measure: give --noise-rms or --weight")
        rms = background.rms()[nodes].astype(float)
        precision = 1 / (unit * np.maximum(rms, background.globalrms / 4))
    return Sky(level, precision, None, noisy)


def _is_noisy(residual: np.ndarray, good: np.ndarray, rms: float) -> bool:
    steps = np.abs(np.diff(residual[::4], axis=1))[good[::4, 1:] & good[::4, :-1]]
    if not steps.size or not rms > 0:
        return False
    return bool(np.mean(steps < 3 * rms) > 0.5 and np.mean(steps > _LEAST_ROUGHNESS * rms) > 0.3)


def _between_objects(frame: CleanImage) -> np.ndarray:
    """The pixels that are clear of objects.

    Blocks are judged by their own scatter, so that the noise need not be known yet.
    """
    height, width = frame.good.shape
    sums = np.zeros((-(-height // _BLOCK), -(-width // _BLOCK)), np.float32)
    padded = np.zeros((_BAND, sums.shape[1] * _BLOCK), np.float32)
    for start in range(0, height, _BAND):
        band, padded[height - start :] = slice(start, start + _BAND), 0
        values = frame.image[band] * frame.inverse_rms[band]
        np.multiply(
            values, frame.good[band] | frame.saturated[band], out=padded[: len(values), :width]
        )
        rows = padded.reshape(-1, _BLOCK, padded.shape[1]).sum(1)
        part = sums[start // _BLOCK : (start + _BAND) // _BLOCK]
        part[:] = sum(rows[: len(part), column::_BLOCK] for column in range(_BLOCK))
    sample = sums[frame.good[::_BLOCK, ::_BLOCK]]
    if not sample.size:
        return frame.good
    middle = np.median(sample[:: 1 + sample.size // 100_000])
    lit = sums > middle + _BLOCK_SIGMAS * robust_scatter(sample)
    lit = np.pad(lit, 1)
    lit = lit[:-2] | lit[1:-1] | lit[2:]
    dark = ~(lit[:, :-2] | lit[:, 1:-1] | lit[:, 2:])
    return frame.good & dark.repeat(_BLOCK, 1).repeat(_BLOCK, 0)[:height, :width]


def _cell_statistics(
    frame: CleanImage, free: np.ndarray, cells: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean, and its scatter over the frame's rms; 0 and NaN where it is crowded."""
    edges = [
        np.linspace(0, side, count + 1).astype(int)
        for side, count in zip(free.shape, cells, strict=True)
    ]
    unit = float(frame.inverse_rms[::8, ::8].max()) or 1.0

    def sums(band: slice) -> list[np.ndarray]:
        root_weight = frame.inverse_rms[band] * free[band]
        deviation = frame.image[band] * root_weight
        root_weight /= unit
        pairs = ((deviation, root_weight), (root_weight, root_weight), (deviation, deviation))
        products = (np.einsum("yx,yx->x", *pair) for pair in pairs)
        return [free[band].sum(0, np.int32), deviation.sum(0), *products]

    bands = np.array([sums(slice(*edge)) for edge in itertools.pairwise(edges[0])], float)
    in_cells = np.add.reduceat(bands, edges[1][:-1], 2)
    count, total, weighted, weight, squares = in_cells.swapaxes(0, 1)
    enough = count > _LEAST_FREE_SHARE * np.outer(*map(np.diff, edges))
    with np.errstate(all="ignore"):
        excess = np.sqrt(squares / count - (total / count) ** 2)
        shift = np.where(enough, weighted / weight / unit, 0)
    return shift, np.where(enough & (excess > 0), excess, np.nan)
