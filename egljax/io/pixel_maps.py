"""The meaning of the values in a weight map or a mask."""

import warnings

import numpy as np

from egljax.errors import InputWarning
from egljax.io.mask_bits import AFW_DEFAULT, ANY_BIT, MaskBits
from egljax.io.settings import WeightType

#: Pipelines mark a pixel without data by a huge RMS or variance: SExtractor by 1e30, Euclid by
#: 1e16. So that no unit of flux is special, huge is judged against the rest of the data.
_HUGE = 1e6
_MARKED_RMS = (1e8, 1e15, 1e16, 1e30)
_SAMPLE = 100_000


def inverse_rms(
    values: np.ndarray, weight_type: WeightType, counts: np.ndarray | None = None
) -> np.ndarray:
    """1/σ from a weight, variance or RMS map; 0 where the map has no usable value.

    It is float32 if that can hold it. The image's ``counts`` settle whether a map that holds
    nothing but a huge value has no data.
    """
    values = values if values.dtype.kind == "f" else values.astype(np.float32)
    usable = (values > 0) & (values < np.inf)
    with np.errstate(all="ignore"):
        root = values if weight_type == "rms" else np.sqrt(values)
        if weight_type != "ivar" and usable.any():
            usable &= root / _HUGE <= _ordinary_rms(root[usable], counts)
            root = 1 / root
        exact = np.where(usable, root, 0)
        single = exact.astype(np.float32, copy=False)
    fits_single = single is exact or np.array_equal((single > 0) & (single < np.inf), usable)
    return single if fits_single else exact


def stamp_weights(stamps: np.ndarray, weight_type: WeightType) -> np.ndarray:
    """Inverse variances, each stamp judged by itself. What is negative stays so, to be named."""
    if weight_type == "ivar":
        return stamps.astype(np.result_type(stamps.dtype.newbyteorder("="), np.float32))
    values = stamps.astype(float).reshape(-1, *stamps.shape[-2:])
    size = np.abs(values)
    known = (size > 0) & (size < np.inf)
    rms = np.where(known, size if weight_type == "rms" else np.sqrt(size), np.nan)
    weights = np.where(known, rms**-2, 0)
    most, least = (extreme.reduce(rms, (1, 2)) for extreme in (np.fmax, np.fmin))
    for index in np.flatnonzero((most > _HUGE * least) | (most > 0.999 * min(_MARKED_RMS))):
        weights[index] *= inverse_rms(size[index], weight_type) > 0
    return np.where(values < 0, -weights, weights).reshape(stamps.shape)


def _ordinary_rms(rms: np.ndarray, counts: np.ndarray | None) -> float:
    low = float(np.quantile(rms[:: (rms.size // _SAMPLE) | 1], 0.01, method="lower"))
    if not np.isclose(low, _MARKED_RMS, rtol=1e-6).any():
        return low
    if (unmarked := rms[rms < low / _HUGE]).size:
        return float(np.median(unmarked))
    faint = counts is None or not (np.abs(counts) > low / _HUGE).any()
    return 0.0 if faint else low


def flagged(mask: np.ndarray, bits: int) -> np.ndarray:
    """Where a mask has any of these bits. NaN counts as every bit."""
    if bits == ANY_BIT:
        return mask != 0
    if mask.dtype.kind == "f":
        mask = np.nan_to_num(np.rint(mask), nan=-1, posinf=-1, neginf=-1).astype(np.int64)
    unsigned = mask.astype(f"u{mask.itemsize}", copy=False)
    return unsigned & (bits & np.iinfo(unsigned.dtype).max) != 0


def unnamed_bits(mask: np.ndarray, counts: np.ndarray, name: str) -> MaskBits:
    """What the bits of a mask must mean whose header does not say, given its image's pixels.

    HSC's and Rubin's masks lose their names when saved as arrays, and would hide every object. They
    are known by the bit DETECTED, which lies on all the light.
    """
    if mask.dtype.kind == "f" or not (known := np.isfinite(counts)).any():
        return MaskBits()
    detected = flagged(mask, 1 << AFW_DEFAULT.names["DETECTED"])
    if not detected.any() or len(np.unique(mask)) < 4:
        return MaskBits()
    low, middle, high = np.quantile(counts[known], [0.16, 0.5, 0.9])
    lit = counts > max(high, middle + 5 * (middle - low))
    if not lit.any() or detected[lit].mean() < 0.95 or detected[counts < middle].mean() > 0.9:
        return MaskBits()
    warnings.warn(
        f"{name} does not name its bits, and the bit 32 lies on every object, so they are taken "
        "for those of HSC and Rubin: see --mask-bits",
        InputWarning,
        stacklevel=2,
    )
    # Nothing tells an exposure from a coadd, and interpolated pixels do less harm than holes.
    return MaskBits.named(AFW_DEFAULT.source, AFW_DEFAULT.names, coadd=True)
