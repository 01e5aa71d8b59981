"""A calibrated catalogue in a sentence or two, for the terminal and the report."""

import numpy as np

from egljax.calibration.means import ShearSums, calibrated_terms
from egljax.calibration.neighbours import row_places
from egljax.calibration.selection import Selection
from egljax.errors import InputError
from egljax.lensing.parts import Catalog, Part, Parts

#: Weak shears are smaller than this, so a mean with a larger error says nothing of them.
_LARGEST_ERROR = 0.1
#: No field has a mean shear beyond this.
_LARGEST_SHEAR = 0.5
#: With fewer objects, the error is itself too uncertain to trust.
_FEWEST = 10
_TOO_FEW = (
    "they are too few, too faint or too like stars. An error of 0.01 takes about a thousand "
    "resolved galaxies."
)


def shear_in_words(catalog: Catalog) -> str:
    """The mean shear of the calibrated objects that are not PSF stars, or why there is none."""
    rows = calibrated = 0
    sums = ShearSums()
    for part in Parts(catalog):
        rows += len(part)
        calibrated += int(part.true("cal_ok").sum())
        sums.add(calibrated_terms(part.columns, _not_stars(part)), row_places(part.columns))
    words = f"Calibrated: {calibrated:,} of {rows:,}"
    if sums.count < calibrated:
        words += f", of which {sums.count:,} are not PSF stars"
    if sums.count < 2:
        return f"{words}, too few for a mean shear. The column cal_flags says why any was left out."
    try:
        g, error = sums.solve()
    except InputError as cause:
        return f"{words}, but {cause}."
    # No shear reaches 1.
    if not max(np.hypot(*g), *error) < 0.99 and not error.max() <= _LARGEST_ERROR:
        return f"{words}. They give no mean shear: {_TOO_FEW}"
    words += (
        f". Their mean shear, with no cuts, is g1 = {g[0]:+.5f} ± {error[0]:.5f}, "
        f"g2 = {g[1]:+.5f} ± {error[1]:.5f}."
    )
    if sums.count < _FEWEST or error.max() > _LARGEST_ERROR:
        return f"{words} That says nothing of a weak shear: {_TOO_FEW}"
    if np.hypot(*g) > _LARGEST_SHEAR:
        words += " That is too large for weak lensing: check the PSF, and that these are galaxies."
    return words


def _not_stars(part: Part) -> Selection:
    return lambda _columns: ~part.true("star")
