"""Giving each row of a whole image the PSF of its own colour, to first order.

The image is measured through the PSFs of two colours, with the same windows and added noise. The
difference is the derivative by the PSF of every column, detection and weight included.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from egljax.calibration.result import Calibration
from egljax.cleaning.colours import Locus
from egljax.cleaning.matching import counterparts

#: The least and the most magnitudes by which the two colours differ.
_STEPS = (0.5, 2.0)
#: The shear by which a colour's response is probed.
_PROBE = 0.01
#: A weight that would pass through zero keeps this share of itself.
_LEAST_SHARE = 0.1
_CUT_ON = ("snr", "size", "flux", "band_flux")


def at_own_colours(measure: Callable[[float], Calibration], locus: Locus) -> Calibration:
    """The rows, of which ``measure`` gives those for the PSFs of one colour along the locus."""
    rows = measure(0.0)
    flux, error, by_shear, weight = (
        np.asarray(values, float)
        for values in (rows.band_flux, rows.band_flux_err, rows.band_flux_dg, rows.weight)
    )
    if not weight.any():
        return rows
    sheared = flux + _PROBE * np.moveaxis(by_shear, -1, 0)
    colours, *probed = locus.colours(np.array([flux, *sheared]), error, weight)
    # With the second colour here, the second order cancels on average too.
    mean, square = weight @ colours, weight @ colours**2
    step = np.copysign(np.clip(square / max(abs(mean), 1e-30), *_STEPS), mean)
    colours_dg = (np.stack(probed, -1) - colours[:, None]) / _PROBE
    return _between(rows, measure(step), colours / step, colours_dg / step)


def _between(
    first: Calibration, second: Calibration, part: np.ndarray, part_dg: np.ndarray
) -> Calibration:
    """Each row ``part`` of the way to its twin. One that has none is of next to no weight."""
    twins = counterparts(np.asarray(first.centroid), np.asarray(second.centroid))
    own = np.flatnonzero((twins >= 0) & first.ok)
    own = own[np.asarray(second.ok)[twins[own]]]
    ours, theirs, part, part_dg = first[own], second[twins[own]], part[own], part_dg[own]

    def moved(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return start + (np.nan_to_num(end - start).T * part).T

    def carried(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The response that comes of the colour's own."""
        return np.einsum("n...,ng->n...g", np.nan_to_num(end - start), part_dg)

    def both(name: str, *, weighted: bool = False) -> list[np.ndarray]:
        return [
            (getattr(rows, name).T * rows.weight).T if weighted else getattr(rows, name)
            for rows in (ours, theirs)
        ]

    new = {name: moved(*both(name)) for name in (*_CUT_ON, "band_flux_err")}
    new |= {f"{name}_dg": moved(*both(f"{name}_dg")) + carried(*both(name)) for name in _CUT_ON}
    weight = np.maximum(moved(*both("weight")), _LEAST_SHARE * np.asarray(ours.weight))
    shapes = both("e", weighted=True)
    response = moved(*both("response", weighted=True)) + carried(*shapes)
    new |= {"weight": weight, "e": moved(*shapes) / weight[:, None]}
    new["response"] = response / weight[:, None, None]

    columns = {name: np.array(getattr(first, name)) for name in new}
    for name, values in new.items():
        columns[name][own] = values
    return replace(first, **columns)  # type: ignore[arg-type]
