"""What lossy tile compression does to a constant, and how a map gets its zeros back.

fpack rounds each tile of floats to steps of its own size, after adding a random dither. So a
constant comes back spread evenly over one step (FITS standard, section 10.2).
"""

import numpy as np
from astropy.io import fits

#: Of a step: single precision moves the decompressed values a little further.
_ROUNDING = 1e-3
#: The largest of n even deviates falls short of their limit by about 1/n; this many times that
#: is allowed for.
_SHORTFALL = 16

Section = slice | tuple[int | slice, ...]


def quantization_steps(hdu: fits.ImageHDU, section: Section) -> np.ndarray | float:
    """The step of each pixel of ``hdu.section[section]``, broadcastable to it; 0 if lossless."""
    if not isinstance(hdu, fits.CompImageHDU) or "ZSCALE" not in hdu.compressed_data.names:
        return 0.0
    tiles = np.asarray(hdu.compressed_data)
    # A tile that could not be quantized is stored whole, in another column.
    steps = np.where(tiles["COMPRESSED_DATA"][:, 0] > 0, tiles["ZSCALE"], 0).astype(np.float32)
    steps = steps.reshape(-(-np.array(hdu.shape) // hdu.tile_shape))
    parts = section if isinstance(section, tuple) else (section,)
    parts += (slice(None),) * (steps.ndim - len(parts))
    for axis, part in reversed(list(enumerate(parts))):
        if not isinstance(part, slice):
            steps = steps.take(part // hdu.tile_shape[axis], axis)
        elif steps.shape[axis] > 1:
            places = np.arange(*part.indices(hdu.shape[axis]))
            steps = steps.take(places // hdu.tile_shape[axis], axis)
    return steps * np.float32(1 + _ROUNDING)


def restore_zeros(values: np.ndarray, hdu: fits.ImageHDU, section: Section) -> np.ndarray:
    """A section of a weight map or a mask, with 0 wherever dithering may have moved a zero."""
    if values.dtype.kind != "f":
        return values
    if not np.any(steps := quantization_steps(hdu, section)):
        return _by_negatives(values)
    if hdu.quantize_method == fits.hdu.compressed.SUBTRACTIVE_DITHER_2:  # which keeps zeros
        return values
    return np.where(np.abs(values) <= steps / 2, values.dtype.type(0), values)


def _by_negatives(values: np.ndarray) -> np.ndarray:
    """An unpacked map has lost its steps, but half of each row's zeros are now negative."""
    if not values.size or not np.fmin.reduce(values, None) < 0:
        return values
    negative = values < 0
    count = np.count_nonzero(negative, -1, keepdims=True)
    lowest = np.min(values, -1, keepdims=True, where=negative, initial=0)
    highest = np.max(values, -1, keepdims=True, where=negative, initial=-np.inf)
    with np.errstate(over="ignore"):
        near = np.abs(values) <= -lowest * (1 + _SHORTFALL / (count + 1))
    # A marker such as -1 has one value, and true weights have no mirror image below zero.
    positives = np.count_nonzero(near & (values > 0), -1, keepdims=True)
    dithered = (lowest < highest) & (positives <= 2 * count + _SHORTFALL)
    return np.where(near & dithered, values.dtype.type(0), values)
