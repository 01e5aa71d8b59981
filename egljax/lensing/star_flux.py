"""The reserved stars' residuals against their flux, which show what a CCD does to bright ones."""

import numpy as np

from egljax.lensing.pairs import degrees_of_freedom, jackknife
from egljax.lensing.star_residuals import FEWEST_FOR_PAIRS, StarResiduals, ratios, star_shortage
from egljax.lensing.verdicts import Curve, NullTest, t_tests

#: In σ and in distortion, for a factor of ten in flux: about what the typical star may be off by.
_TOLERANCE = 0.002
#: The rms of log₁₀ flux that gives a lever for a slope.
_LEAST_SPREAD = 0.05
_LABELS = ("Δσ/σ", "Δe1", "Δe2")


def flux_test(stars: StarResiduals | None) -> NullTest:
    """The slopes of star minus model against log₁₀ flux, within each tile and band."""
    if (note := star_shortage(stars, FEWEST_FOR_PAIRS)) or stars is None:
        return NullTest("star_flux", note=note)
    known = stars.flux > 0
    weight, model = stars.weight[known], stars.model_index[known]

    def centered(values: np.ndarray) -> np.ndarray:
        means = np.bincount(model, weight * values) / np.maximum(np.bincount(model, weight), 1e-30)
        return values - means[model]

    x, error = centered(np.log10(stars.flux[known])), (stars.shape - stars.model)[known]
    if not weight @ x**2 > _LEAST_SPREAD**2 * weight.sum():
        return NullTest("star_flux", note="The reserved stars' fluxes hardly differ.")
    residuals = np.array([*map(centered, (stars.size[known], error.real, error.imag))])
    # Flux has nothing to do with place, so single stars are as independent as patches.
    sums = (np.vstack([residuals, x]) * weight * x).T
    slope, scatter = jackknife(ratios, sums)
    scatter = scatter * np.sqrt(1 + stars.reserved_per_used)
    labels = [f"{label} for ten times the flux" for label in _LABELS]
    found = t_tests(labels, slope, scatter, degrees_of_freedom(sums[:, -1]), _TOLERANCE)

    bins = np.array_split(np.argsort(x, kind="stable"), np.clip(len(x) // 10, 1, 6))
    weighted = (np.vstack([residuals, np.ones(len(x))]) * weight).T
    binned = np.array([jackknife(ratios, weighted[own]) for own in bins])
    middles = np.array([np.median(x[own]) for own in bins])
    curves = tuple(Curve(label, middles, *binned[:, :, i].T) for i, label in enumerate(_LABELS))
    note = "" if found else "Too few reserved stars span the range of flux."
    return NullTest("star_flux", found, curves, "log₁₀ flux over the typical star's", note)
