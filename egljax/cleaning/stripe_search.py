"""Whether an image has stripes, and at what angle. An image without any must be left as it is."""

import itertools
import math

import numpy as np

from egljax.cleaning.binning import Pixels
from egljax.cleaning.contrast import Contrast, box_sum, grown
from egljax.cleaning.stripes import Lines, SkyPixels

#: Stripes are taken out from this significance. From the lower, more pixels are read.
_SIGNIFICANT, _HINT = 5.5, 2.2
#: Pixels are read in squares of this side, one from each square of the larger side.
_SQUARE, _EVERY = 512, 1024
#: Each line is summed in blocks of so many pixels. An amplifier spans at least so many of them.
_BLOCK, _NEAR = 16, 4
#: Spectra are of squares of at most so many bins, and leave out so many of the longest waves.
_SPECTRUM, _LONGEST_WAVES = 256, 6
#: A mode counts for at most this many times the mean power, so that a lattice's peaks add little.
_MOST_POWER = 3.0
#: One mode of this many times the mean power is a periodic pattern.
_PERIODIC = 40.0


def has_fine_stripes(pixels: Pixels, shape: tuple[int, int]) -> bool:
    """Whether rows or columns differ from their neighbours alike all along them.

    A galaxy's light is too smooth to give this, and noise is correlated over too few pixels.
    """
    significance = _fine_significance(pixels, shape, _SQUARE)
    if _HINT < significance < _SIGNIFICANT and max(shape) > _SQUARE:
        significance = _fine_significance(pixels, shape, 2 * _EVERY)
    return significance > _SIGNIFICANT


def _fine_significance(pixels: Pixels, shape: tuple[int, int], size: int) -> float:
    """The higher of that of the rows and of the columns, in squares of this size."""
    products: list[list[np.ndarray]] = [[], []]
    for y, x in itertools.product(*(_starts(side, size, max(size, _EVERY)) for side in shape)):
        counts, rms = pixels(np.s_[y : min(y + size, shape[0]), x : min(x + size, shape[1])])
        if np.ndim(rms):
            counts = np.where(rms > 0, counts, np.float32(np.nan))
        for found, lines in zip(products, (counts, counts.T), strict=True):
            found.append(_products(lines))
    best = 0.0
    for values in (values for found in products for values in np.vstack(found).T):
        if len(values := values[values != 0]) >= 32:
            # One trail or bad column is no pattern.
            limit = 6 * np.median(abs(values))
            values = values.clip(-limit, limit)
            # Second differences of adjacent lines are correlated, which widens the error.
            error = 1.35 * np.sqrt(len(values)) * max(values.std(), limit / 20)
            best = max(best, float(values.sum() / error))
    return best


def _starts(side: int, size: int, every: int) -> list[int]:
    """Where the squares of a ``size`` begin, in the middle of each part of about ``every``."""
    count = max(round(side / every), 1)
    return [max(int((k + 0.5) * side / count) - size // 2, 0) for k in range(count)]


def _products(lines: np.ndarray) -> np.ndarray:
    """(lines, 2): the sums of products of blocks, over the near pairs and over all pairs."""
    count = lines.shape[1] // _BLOCK
    sums = np.einsum("lbp->lb", lines[:, : count * _BLOCK].reshape(len(lines), count, _BLOCK))
    steps, light = np.diff(sums, 2, 0), sums[:-2] + sums[1:-1] + sums[2:]
    some = np.flatnonzero(np.isfinite(steps))
    if not len(some := some[:: (len(some) // 2000) | 1]):
        return np.zeros((0, 2))
    typical = np.median(abs(steps.take(some))) or np.inf
    # Objects that stand in rows would give the same pattern, so only the darker blocks count.
    dark = light < np.median(light.take(some)) + 2 * typical
    steps = np.where(dark & (abs(steps) < 5 * typical), steps / typical, 0)
    # Adjacent blocks share objects and correlated noise.
    apart = np.arange(count) - np.arange(count)[:, None]
    pairs = ((apart > 1) & (apart <= _NEAR), apart > 1)
    return np.stack([np.einsum("lb,lb->l", steps @ np.float32(p), steps) for p in pairs], -1)


def stripe_angle(contrast: Contrast) -> tuple[float, float] | None:
    """The angle of any stripes in the bins, and its error. They are a ray in the spectrum."""
    wide = ~grown(contrast.known)
    # The wings of a masked trail would make a ray too. Bad columns are too narrow to count.
    beside = box_sum(grown(wide), 2) if wide.any() else wide
    power = _whitened_power(contrast.faint * ~beside)
    size = len(power)
    radii = np.arange(_LONGEST_WAVES, size // 2)
    if len(radii) < 16:
        return None
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2 * size, endpoint=False)
    kx, ky = (np.rint(np.outer(part(angles), radii)).astype(int) for part in (np.cos, np.sin))
    rays = power[ky, kx]
    means = np.minimum(rays, _MOST_POWER).mean(1)
    # A shear or a resampling changes the power with the angle too, but slowly.
    shifts = np.arange(size // 16, size // 4, size // 32)
    around = means[(np.arange(len(means)) + np.append(shifts, -shifts)[:, None]) % len(means)]
    excess = means / np.maximum(np.median(around, 0), 1e-6) - 1
    scatter = max(1.48 * np.median(abs(excess)), 0.02)
    peaks, best = rays.max(1), int(excess.argmax())
    if excess[best] > _SIGNIFICANT * scatter:
        near = (best + np.arange(-4, 5)) % len(angles)
        best, error = int(near[rays[near].mean(1).argmax()]), 4 / size
    else:
        best = int(peaks.argmax())
        # A lattice of galaxies has peaks in other directions too.
        elsewhere = peaks[abs(np.sin(angles - angles[best])) > 0.3].max()
        if peaks[best] < _PERIODIC or elsewhere > _PERIODIC / 2:
            return None
        error = 1.5 / radii[rays[best].argmax()]
    return float(angles[best] + np.pi / 2), error


def _whitened_power(values: np.ndarray) -> np.ndarray:
    """The mean half spectrum of a map's squares, over its mean at each wavenumber."""
    size = min(*values.shape, _SPECTRUM) // 4 * 4
    corners = itertools.product(*(_starts(side, size, 2 * size) for side in values.shape))
    spectra = (np.fft.rfft2(values[y : y + size, x : x + size]) for y, x in corners)
    power = sum(one.real**2 + one.imag**2 for one in spectra)
    steps = np.fft.fftfreq(size, 1 / size).astype(np.float32)
    ring = np.sqrt(steps[:, None] ** 2 + steps[: size // 2 + 1] ** 2).astype(int) // 2
    # The mean of the logarithm is not moved by a few strong modes. Noise's is lower by Euler's γ.
    logs = np.bincount(ring.ravel(), np.log(power + 1e-12).ravel()) / np.bincount(ring.ravel())
    return power / np.exp(logs + np.euler_gamma)[ring]


def refined_angle(sky: SkyPixels, angle: float, error: float) -> float:
    """The angle near this one along which the pixels' sums vary most. An axis is preferred."""
    finest = 0.25 / max(sky.shape)
    axis = round(angle / (np.pi / 2)) * np.pi / 2
    angle = axis if abs(angle - axis) < error else angle
    while True:
        lines = Lines(angle, sky.shape)
        block = -(-lines.size[1] // 32)
        total = sky.sums([lines], block)[0][0]
        # Turning the lines shifts each block across them, which is a phase in its spectrum.
        spectra = np.fft.rfft(total, 2 * len(total), 0)[1:]
        waves = np.pi * np.arange(1, len(spectra) + 1) / len(total) * (1 + lines.is_slanted)
        spectra, waves = spectra[waves < 1.5], waves[waves < 1.5]
        along = block * np.arange(total.shape[1]) * _handedness(lines)
        turns = np.linspace(-error, error, 33)
        phases = np.exp(1j * turns[0] * np.outer(waves, along))
        step, power = np.exp(1j * (turns[1] - turns[0]) * np.outer(waves, along)), []
        for _ in turns:
            power.append(np.sum(abs(np.sum(spectra * phases, 1)) ** 2))
            phases *= step
        if angle == axis and power[len(turns) // 2] > 0.9 * max(power):
            return axis
        angle, error = angle + float(turns[np.argmax(power)]), error / 10
        if error < 2 * finest:
            return angle


def _handedness(lines: Lines) -> int:
    """The sign of a turn that moves the lines' far ends to higher numbers."""
    return 1 if lines.is_slanted or abs(math.cos(lines.angle)) > 0.5 else -1
