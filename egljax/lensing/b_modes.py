"""B modes, as the variance of the aperture mass of the shear turned by 45°.

The aperture is that of Crittenden et al. (2002). Unlike the other tests, this one takes its
p-value from the shape noise: a jackknife would count the B modes' own patchiness as error, and
could never find those of a single cluster significant.
"""

import numpy as np
from scipy.special import chdtrc

from egljax.lensing.cells import Cells
from egljax.lensing.census import Census
from egljax.lensing.jackknife import correlate_by_patch, jackknife
from egljax.lensing.pairs import FIRST, PAIRS, SECOND, WEIGHT, PairBins
from egljax.lensing.sphere import ARCMIN
from egljax.lensing.verdicts import Curve, NullTest, Statistic

#: An aperture of radius R takes in pairs from R/5 to 7R; the rest add under 0.3% of ξ₊.
_INNER, _OUTER = 1 / 5, 7.0
_SMALLEST, _LARGEST = 0.2 * ARCMIN, 30 * ARCMIN
_APERTURES = 4
_BIN_WIDTH = 0.2
#: The share of the E modes that a field's edges and the binning may turn into B modes.
_LEAK = 0.15


def b_mode_test(cells: Cells, census: Census) -> NullTest:
    """⟨M×²⟩ in a few apertures."""
    layout = census.layout
    largest = min(np.sqrt(census.spread) / 2 / _OUTER, _LARGEST)
    smallest = max(cells.side / _INNER, _SMALLEST)
    if not largest >= smallest:
        return NullTest("b_modes", note="The field is too small for an aperture.")
    count = min(_APERTURES, 1 + int(np.log2(largest / smallest)))
    radii = np.geomspace(largest, smallest, count)[::-1]
    ends = radii[0] * _INNER, largest * _OUTER
    bins = PairBins(*ends, round(np.log(ends[1] / ends[0]) / _BIN_WIDTH), slop=_BIN_WIDTH)
    s2 = (bins.centers / radii[:, None]) ** 2
    common = bins.width * s2 * np.exp(-s2 / 4) / 256
    plus, minus = common * (s2**2 - 16 * s2 + 32), common * s2**2

    def apertures(sums: np.ndarray) -> np.ndarray:
        weight = np.where(sums[..., WEIGHT, :] > 0, sums[..., WEIGHT, :], np.inf)
        both, apart = sums[..., FIRST, :] / weight @ plus.T, sums[..., SECOND, :] / weight @ minus.T
        return np.stack([both + apart, both - apart], -2)

    # A constant shear is neither E nor B, but the edges would turn it into both.
    shear = cells.shear - np.average(cells.shear, weights=cells.weight)
    sums, lost = correlate_by_patch(bins, cells.places, cells.weight, [shear], [(0, 0)])
    (e, b), (e_error, b_error) = jackknife(apertures, sums[:, 0], lost[:, 0])

    pairs = sums[:, 0, PAIRS].sum(0)
    each_cell = cells.noise.mean() / cells.weight.mean() ** 2
    variance = (plus**2 + minus**2) @ (2 * each_cell**2 / np.where(pairs > 0, pairs, np.inf))
    # With each galaxy's pair with itself put back, the statistic is a sum of squares: a χ².
    own_pairs = each_cell * census.spread / len(cells.weight) / (8 * np.pi * radii**2)
    freedom = 2 * own_pairs**2 / variance
    tolerance = _LEAK * np.maximum(e, 0)
    p = chdtrc(freedom, freedom * np.maximum(1 + (b - tolerance) / own_pairs, 0))
    x = radii / layout.radians
    statistics = tuple(
        Statistic(f"⟨M×²⟩ at {radius:.2g} {layout.unit}", *map(float, numbers))
        for radius, *numbers in zip(x, b, b_error, p, tolerance, strict=True)
        if np.isfinite(numbers).all()
    )
    curves = Curve("E modes", x, e, e_error), Curve("B modes", x, b, b_error)
    note = "" if statistics else "There are too few pairs."
    return NullTest("b_modes", statistics, curves, f"aperture radius ({layout.unit})", note)
