"""The mean shear of a result, a table, a file or a data set: as numbers, and in words."""

from typing import Literal

import numpy as np

from egljax.calibration.means import ShearSums, calibrated_terms, classical_terms
from egljax.calibration.neighbours import row_places
from egljax.calibration.selection import PREFIX, Selection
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


def mean_shear(
    catalog: Catalog,
    selection: Selection | str = None,
    *,
    estimator: Literal["calibrated", "classical"] = "calibrated",
) -> tuple[np.ndarray, np.ndarray]:
    """The mean reduced shear (g1, g2) of a catalogue, and its errors.

    It is exact at any size of shear, and its errors allow for neighbours that share their light.
    Give the cuts as ``selection``, and do not cut the table first: a shear moves galaxies across a
    cut, and only those on both sides of it can correct for that.

    ```python
    field = sim.scene(0, 400, shear=(0.05, 0))
    egljax.calibrate_image(field.image, field.weight, psf=field.psf).to_table().write("rows.fits")
    g, g_err = egljax.mean_shear("rows.fits", "window_snr > 10 and size > 0.5")
    ```

    Args:
        catalog: A result of ``calibrate`` or ``fit``, a table, a file in any of our formats, or
            a folder of Parquet files, which is read one file at a time.
        selection: A function of the columns that says which rows to keep, such as
            ``lambda c: (c["size"] > 0.5) & (c["redshift"] < 1)``; or the same as text. For the
            calibrated estimator, a name means its ``cal_`` column if there is one, and cuts on
            ``window_snr``, ``size``, fluxes and magnitudes are corrected for. One on the shape or
            the weight cannot be, and is refused.
        estimator: "calibrated" needs the columns of ``calibrate``. "classical" is the weighted
            mean of ``fit``'s shapes over their responsivity, which noise and cuts bias.
    """
    if estimator not in ("calibrated", "classical"):
        raise InputError(f'estimator must be "calibrated" or "classical", not {estimator!r}')
    parts = Parts(catalog)
    cut = parts.selection(selection)
    if estimator == "classical" and not parts.first.has("e1_err"):
        raise InputError("the classical estimator needs a catalogue from `fit`, with e1_err")
    if estimator == "calibrated" and not parts.first.has(PREFIX + "e1"):
        raise InputError(
            "the catalogue has no shear responses: make it with `calibrate` or --calibrate, "
            'or ask for estimator="classical"'
        )
    terms = calibrated_terms if estimator == "calibrated" else classical_terms
    sums = ShearSums(linear=estimator == "classical")
    for part in parts:
        sums.add(terms(part.columns, cut), row_places(part.columns))
    return sums.solve()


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
