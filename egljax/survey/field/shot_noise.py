"""The objects' own photon noise, added to the errors.

It stays out of the weights: weights that follow the noisy light would bias the shapes.
"""

import numpy as np
from astropy.table import Table

#: ⟨light⟩ / peak under the squared filter of the shape, for a Gaussian object: (2/3)³.
_SHAPE_SHARE = 8 / 27
#: The same for the flux, by order / 2: the filter is Σ (-1)ᵖ Lₚ(r²) exp(-r²/2).
_RADII_SQUARED, _QUADRATURE = np.polynomial.laguerre.laggauss(40)


def add_shot_noise(table: Table, cutouts: np.ndarray) -> None:
    """Scale the errors as for a Gaussian of the observed size. Cutouts are (objects, exposures)."""
    counts_per_electron = cutouts["counts_per_electron"]
    if not counts_per_electron.any():
        return
    weight, scale, jacobian = cutouts["sky_weight"], cutouts["scale"], cutouts["jacobian"]
    with np.errstate(all="ignore"):
        area = 2 * np.pi * np.asarray(table["observed_sigma"])[:, None] ** 2
        peak = np.asarray(table["flux"])[:, None] * scale * np.abs(np.linalg.det(jacobian)) / area
        share = weight * scale**2 / np.sum(weight * scale**2, -1, keepdims=True)
        excess = np.nan_to_num(np.sum(share * peak * counts_per_electron * weight, -1)).clip(0)
    orders, which = np.unique(table["order"], return_inverse=True)
    flux_share = np.array([_flux_share(order) for order in orders])[which]
    for name, part in (
        ("e1_err", _SHAPE_SHARE),
        ("e2_err", _SHAPE_SHARE),
        ("flux_err", flux_share),
    ):
        table[name] *= np.sqrt(1 + part * excess)


def _flux_share(order: int) -> float:
    signs = (-1.0) ** np.arange(max(order, 0) // 2 + 1)
    power = _QUADRATURE * np.polynomial.laguerre.lagval(_RADII_SQUARED, signs) ** 2
    return float(np.sum(power * np.exp(-_RADII_SQUARED / 2)) / power.sum())
