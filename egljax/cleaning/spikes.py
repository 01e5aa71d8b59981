"""Finding the diffraction spikes and the bleed trails of bright stars.

Diffraction is symmetric, so a spike has another opposite. An edge-on galaxy has one such pair, and
so a star must show two. The spikes of a star that is off the image are found as trails.
"""

import numpy as np

from egljax.cleaning.contrast import CLIP, Contrast, box_sum
from egljax.cleaning.lattice import in_rows
from egljax.cleaning.ridges import Path, Profile, fading_end, light_at, median, run_above, sample
from egljax.cleaning.streaks import Kind, Streak

#: A star's brightest bin has at least so many σ, which is about a hundred times a pixel's noise.
_LEAST_PEAK = 400.0
#: Three bins out it has under this share of that; or, if saturated, over this share one bin out.
_COMPACT, _FLAT = 0.1, 0.7
#: Spikes are sought at so many angles, over two ranges of radii in bins.
_ANGLES = 120
_RADII = np.array([[5.0, 6, 7, 8, 9, 10], [10, 12, 14, 16, 18, 20]])
#: A spike is this many σ above the light so many bins to each side, at most of those radii.
#: In a deep field, neighbours give one bright object in a thousand two such pairs.
_LEAST_HEIGHT, _ASIDE = 1.8, 2.0
#: Two spikes lie over so many of the angles apart, and are alike if within this factor.
_APART, _ALIKE = 5, 4.0
#: A mask begins so many bins out, which leaves the star for the PSF.
_INNER = 4
#: It ends where the spike's light is half of so many σ, give or take this sum of them.
_FAINTEST, _DOUBT = 1.2, 2.0
#: A bleed trail has this share of its star's peak over so many bins, and then ends within two.
_BLEED_LEVEL, _SHORTEST_BLEED = 0.2, 6
_STARS_AT_ONCE = 64


def find_spikes(contrast: Contrast) -> list[Streak]:
    """The spikes and bleed trails of an image's stars."""
    stars, streaks = _bright_peaks(contrast.light), []
    light = np.where(contrast.known, contrast.light, np.float32(np.nan))
    for first in range(0, len(stars), _STARS_AT_ONCE):
        some = stars[first : first + _STARS_AT_ONCE]
        heights = _pairs(light, some)
        for k in np.flatnonzero((heights > _LEAST_HEIGHT).sum(1) > 1):
            for angle in _spike_angles(heights[k]):
                # Stars that stand in rows join up by their wings.
                if any(in_rows(stars, angle + k * np.pi / _ANGLES) for k in range(-2, 3)):
                    continue
                arms = [_arm(contrast, some[k], angle + turn) for turn in (0, np.pi)]
                # The two are alike, but a neighbour may hide the end of one.
                length = max(length for _, length in arms)
                masks = (_spike(contrast, path, length) for path, _ in arms)
                streaks += [mask for mask in masks if mask is not None]
    return streaks + _bleed_trails(contrast, stars)


def _bright_peaks(light: np.ndarray) -> np.ndarray:
    """(n, 2): the centroids, in bins, of the bright maxima that may be stars."""
    y, x = np.nonzero(light > _LEAST_PEAK)
    if not len(y):
        return np.zeros((0, 2))
    # Two smoothings put the maximum of a flat top, or of a bleed trail, at its widest place.
    smooth = box_sum(box_sum(light, 1), 1)
    for reach in (1, 4):
        dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1, 1)
        near = np.clip(y + dy, 0, len(light) - 1), np.clip(x + dx, 0, light.shape[1] - 1)
        top = smooth[near].argmax(0) == len(dy) // 2
        y, x = y[top], x[top]
    around, radius = light[near][:, top], np.hypot(dx, dy)
    # A neighbour lies on one side only, and a galaxy's major axis on both.
    both = np.minimum(around, around[::-1])
    peak, rim, wings = (both[abs(radius[:, 0] - r) < 0.5] for r in (0, 1, 3))
    peak, rim, wings = peak[0], median(rim), wings.max(0)
    star = (wings < _COMPACT * peak) | (rim > _FLAT * peak) | (peak > 10 * _LEAST_PEAK)
    weight, y, x = around[:, star].clip(0) * (radius < 3), y[star], x[star]
    return np.stack(
        [x + (weight * dx).sum(0) / weight.sum(0), y + (weight * dy).sum(0) / weight.sum(0)], -1
    )


def _heights(light: np.ndarray, stars: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(stars, 2, angles below π): how far each ray, and its opposite, is above its sides."""
    rays = radii[:, None, None] * np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)
    places = np.add(stars.T[:, None, :, None], [rays.real, rays.imag], dtype=np.float32)
    rings, (x, y) = sample(light, places), places
    rings[(x < 0) | (y < 0) | (x > light.shape[1] - 1) | (y > len(light) - 1)] = np.nan
    rings -= median(np.moveaxis(rings[..., ::4], -1, 0))[..., None]
    # Neighbours only add light, so a ray's is that at its fainter radii.
    rays = np.where(np.isnan(rings).sum(0) > 2, np.nan, np.sort(rings, 0)[1])
    shift = round(_ASIDE / radii.mean() * _ANGLES / (2 * np.pi))
    height = rays - np.maximum(np.roll(rays, shift, -1), np.roll(rays, -shift, -1))
    return height.reshape(len(stars), 2, -1)


def _pairs(light: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """(stars, angles below π): how far the fainter of two opposite rays is above its sides."""
    inner = _heights(light, stars, _RADII[0])
    outer, (x, y) = np.full_like(inner, np.nan), np.rint(stars).astype(int).T
    # Only a far brighter star can hide its spikes at the inner radii, or have one side missing.
    wanted = np.isnan(inner).any((1, 2)) | (light[y, x] > 30 * _LEAST_PEAK)
    if wanted.any():
        outer[wanted] = _heights(light, stars[wanted], _RADII[1])
    # A ray whose opposite is masked, or off the image, must show at all the radii instead.
    alone = np.where(np.isnan(inner[:, ::-1] + outer[:, ::-1]), np.minimum(inner, outer), np.nan)
    return np.nan_to_num(np.fmax.reduce([inner.min(1), outer.min(1), *alone.swapaxes(0, 1)]))


def _spike_angles(heights: np.ndarray) -> np.ndarray:
    """The angles of the significant maxima, if two of them are alike in height."""
    shifts = np.arange(-_APART, _APART + 1)[:, None]
    highest = heights[(np.arange(len(heights)) + shifts) % len(heights)].argmax(0) == _APART
    k = np.flatnonzero(highest & (heights > _LEAST_HEIGHT))
    ordered = np.sort(heights[k])
    alike = ordered[:-1][ordered[1:] < _ALIKE * ordered[:-1]]
    # What is far fainter than those is a neighbour.
    least = alike[-1] / (2 * _ALIKE) if len(alike) else np.inf
    return k[heights[k] > least] * (2 * np.pi / _ANGLES)


def _arm(contrast: Contrast, star: np.ndarray, angle: float) -> tuple[Path, int]:
    """The path and the length of the spike that leaves a star at about this angle."""
    reach, spread = 24, 2 * np.pi / _ANGLES
    while True:
        # A longer spike gives a better angle, with which it can be followed further.
        along, angles = np.arange(_INNER, reach + 1.0), angle + spread * np.linspace(-1, 1, 9)
        paths = [Path(star, np.array([np.cos(a), np.sin(a)])) for a in angles]
        points = np.stack([path.points(along, np.array([-2.5, 0, 2.5])) for path in paths], 1)
        right, core, left = np.moveaxis(light_at(contrast, points), -1, 0)
        heights = core - (np.fmin(right, left) + np.fmax(right, left)) / 2
        best = int(np.nansum(np.arcsinh(heights / CLIP), 1).argmax())
        path, angle = paths[best], angles[best]
        # Masks count for nothing, and objects for little, so that neither ends or lengthens it.
        scores = np.nan_to_num(heights[best].clip(-_FAINTEST, 2 * _FAINTEST), nan=0.4 * _FAINTEST)
        count = fading_end(scores - _FAINTEST / 2, _DOUBT)
        if count < 0.6 * len(along) or len(path.inside(along, contrast.light.shape)) < len(along):
            return path, _INNER + count + 2
        reach, spread = 2 * reach, spread / 2


def _spike(contrast: Contrast, path: Path, length: int) -> Streak | None:
    """The mask of a spike; None if next to none of it is on the image."""
    along = path.inside(np.arange(_INNER, length, dtype=float), contrast.light.shape)
    if len(along) < 3:
        return None
    # Nearer the star, the profile would be that of its wings.
    profile = Profile.of(contrast, path, along[len(along) // 4 :])
    radius = min((profile.edges[1] - profile.edges[0]) / 2, 1.5 * profile.width, len(along) / 4 + 1)
    return Streak(Kind.DIFFRACTION_SPIKE, path.points(along[int(radius) :])[..., 0].T, radius)


def _bleed_trails(contrast: Contrast, stars: np.ndarray) -> list[Streak]:
    """The bright bars that run from stars along a column or a row, and end abruptly."""
    streaks = {}
    for x, y in np.rint(stars).astype(int).tolist():
        near = contrast.light[max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4]
        if max(near[[0, -1]].max(), near[:, [0, -1]].max()) < _BLEED_LEVEL * near.max() / 2:
            continue
        for turned in (False, True):
            light, (column, row) = (
                (contrast.light.T, (y, x)) if turned else (contrast.light, (x, y))
            )
            first = max(column - 1, 0)
            bar = light[:, first : column + 2].max(1)
            level = _BLEED_LEVEL * bar[row]
            low, high = run_above(bar, row, level)
            if high - low < _SHORTEST_BLEED:
                continue
            left, right = run_above(light[row], column, level)
            beyond = [bar[k] for k in (low - 2, high + 1) if 0 <= k < len(bar)]
            if high - low < 2 * (right - left) or max(beyond, default=0) > level / 8:
                continue
            across = np.median(light[low:high], 0).clip(0)
            left, right = run_above(
                across, first + int(across[first : column + 2].argmax()), level / 8
            )
            along = np.arange(low - 1.0, high + 1)
            points = np.stack([np.full(len(along), (left + right - 1) / 2), along], -1)
            radius = (right - left + 1) / 2
            # A long bar has several maxima.
            streaks[turned, low, left] = Streak(
                Kind.BLEED_TRAIL, points[:, ::-1] if turned else points, radius
            )
    return list(streaks.values())
