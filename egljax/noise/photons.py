"""The objects' own photon noise, from how much rougher the pixels are where there is light.

Roughness grows with the light itself. An object's sharp core, and the pattern that resampling
leaves on its slopes, add to it too, but with the light's square. One fit tells them apart.
"""

import numpy as np

from egljax.noise.level import Region, Whitened

#: The side of a patch, the margin that its filters need, and the side of a block within it.
_PATCH, _MARGIN, _BLOCK = 32, 4, 4
#: Patches are chosen by every so many pixels. There is one for so many of all, within these limits.
_STRIDE, _PIXELS_FOR_A_PATCH, _PATCHES = 4, 12_000, (60, 1000)
#: Patches are ranked by their pixels between these levels, in σ.
_LIT = (4.0, 200.0)
_FEWEST_BLOCKS = 200
#: A block that is so many times rougher than the fit holds a cosmic ray or a defect.
_OUTLIER = 7.0
#: So does one with so many times the noise's power at lower wavenumbers, or else a sharp core.
_SHARP = 3.0
#: Photon noise is taken to be there if it is so many times its error.
_SIGNIFICANT = 2.2
#: Neighbouring blocks share pixels, which raises the error by this factor.
_SHARED = 1.4


def photon_noise(pixels: Whitened, shape: tuple[int, int]) -> float:
    """The share by which light of 1σ raises a pixel's variance, or 0 if none can be seen.

    For white noise that is the inverse of the sky's σ in electrons.
    """
    patches = [pixels(region) for region in _lit_patches(pixels, shape)]
    if not patches:
        return 0.0
    roughness, light, slope, sharp = _blocks(np.array(patches, np.float32)).astype(float)
    if len(light) < _FEWEST_BLOCKS:
        return 0.0
    dark = light <= np.quantile(light, 0.25)
    level, least_sharp = 1.3 * np.median(roughness[dark]), np.median(sharp[dark])
    if not level > 0:
        return 0.0
    design = np.column_stack([np.ones_like(light), light, slope])
    expected, share = level * (1 + abs(light) / 50), 0.02
    for _ in range(8):
        smooth = sharp < _SHARP * least_sharp * (1 + share * light.clip(0))
        weight = (smooth & (roughness < _OUTLIER * expected)) / expected
        fit, error = _least_squares(design, roughness, weight)
        if not fit[2] > _SIGNIFICANT * error[2]:
            fit, error = _least_squares(design * [1, 1, 0], roughness, weight)
        expected, share = np.maximum(design @ fit, level / 2), max(fit[1] / level, 0)
    return float(fit[1] / fit[0]) if fit[0] > 0 and fit[1] > _SIGNIFICANT * error[1] else 0.0


def _least_squares(
    design: np.ndarray, values: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their errors. ``weight`` is the inverse of each value's expectation."""
    design, values = design * weight[:, None], values * weight
    scale = np.maximum(np.linalg.norm(design, axis=0), 1e-30)
    inverse = np.linalg.inv(design.T @ design / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
    fit = inverse @ (values @ design / scale) / scale
    scatter = np.sqrt(np.sum((values - design @ fit) ** 2) / max(np.count_nonzero(weight), 1))
    return fit, _SHARED * scatter * np.sqrt(np.diag(inverse)) / scale


def _lit_patches(pixels: Whitened, shape: tuple[int, int]) -> list[Region]:
    """The squares of a grid that hold most light, with a margin. They overlap by that alone."""
    inner = _PATCH - 2 * _MARGIN
    rows, columns = ((side - 2 * _MARGIN) // inner for side in shape)
    if min(rows, columns) < 1:
        return []
    across, each, lit = slice(_MARGIN, _MARGIN + columns * inner, _STRIDE), inner // _STRIDE, []
    for start in range(0, rows, 32):
        down = slice(_MARGIN + start * inner, _MARGIN + min(start + 32, rows) * inner, _STRIDE)
        light = pixels((down, across))
        worth = np.where((light > _LIT[0]) & (light < np.inf), np.minimum(light, _LIT[1]), 0)
        lit.append(np.sqrt(worth).reshape(-1, each, columns, each).sum((1, 3)))
    worth = np.vstack(lit).ravel()
    count = int(np.clip(shape[0] * shape[1] // _PIXELS_FOR_A_PATCH, *_PATCHES))
    y, x = np.divmod(np.sort(np.argsort(-worth, kind="stable")[:count]), columns)
    corners = zip((inner * y).tolist(), (inner * x).tolist(), strict=True)
    return [np.s_[top : top + _PATCH, left : left + _PATCH] for top, left in corners]


def _blocks(patches: np.ndarray) -> np.ndarray:
    """(4, blocks): the means of a squared chequer filter, the light, its slope² and sharpness."""

    def smoothed(values: np.ndarray) -> np.ndarray:
        values = values[:, :-2] + 2 * values[:, 1:-1] + values[:, 2:]
        return (values[..., :-2] + 2 * values[..., 1:-1] + values[..., 2:]) / 16

    def mean(values: np.ndarray, spare: int = 0) -> np.ndarray:
        """Over each block, and ``spare`` pixels around it."""
        for _ in range(2):
            first = (values.shape[1] - _PATCH) // 2 + _MARGIN
            ends = range(first - spare, first + _BLOCK + spare)
            parts = [values[:, at : at + _PATCH - 2 * _MARGIN - _BLOCK + 1 : _BLOCK] for at in ends]
            values = sum(parts[1:], parts[0]).swapaxes(1, 2) / len(parts)
        return values.ravel()

    with np.errstate(all="ignore"):
        light = smoothed(patches)
        slope = (light[:, 1:-1, 2:] - light[:, 1:-1, :-2]) ** 2
        slope += (light[:, 2:, 1:-1] - light[:, :-2, 1:-1]) ** 2
        # Wavenumbers halfway to the chequer's, at which a sharp core shows far more.
        sharp = np.diff(light[:, 2:-2], 4, 2) ** 2 + np.diff(light[..., 2:-2], 4, 1) ** 2
        chequer = np.diff(np.diff(patches, 2, 1), 2, 2) / 6
        terms = mean(chequer**2), mean(light), mean(slope, 1), mean(sharp, 1)
    return np.compress(np.isfinite(terms).all(0), terms, 1)
