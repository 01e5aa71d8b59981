"""PSFEx models.

The layout follows PSFEx's source: the terms' order is that of ``poly_func``, and the centre of a
vignet, ``width // 2``, that of ``vignet_resample``.
"""

import itertools
import math
from typing import Any

import numpy as np

from egljax.data.psf_model import PolynomialPsf, resample
from egljax.errors import InputError

#: PSFEx samples at about 4.7 points per FWHM, so a finer step means a FWHM under 3 pixels.
_UNDERSAMPLED_STEP = 0.65


def is_psfex(hdu: Any) -> bool:
    """Whether an HDU holds the model of one CCD."""
    return "PSF_SAMP" in hdu.header and not hdu.is_image


def read_psfex(hdu: Any, name: str) -> PolynomialPsf:
    """The model in one PSF_DATA table, resampled to one or two samples a pixel."""
    header = hdu.header
    try:
        axes = range(1, header["POLNAXIS"] + 1)
        contexts = [_position_axis(header[f"POLNAME{axis}"], name) for axis in axes]
        groups = [header[f"POLGRP{axis}"] for axis in axes]
        degrees = {group: header[f"POLDEG{group}"] for group in groups}
        zero, scale = np.zeros(2), np.ones(2)
        # SExtractor counts pixels from 1.
        zero[contexts] = [header[f"POLZERO{axis}"] - 1 for axis in axes]
        scale[contexts] = [header[f"POLSCAL{axis}"] for axis in axes]
        step, height, width = header["PSF_SAMP"], header["PSFAXIS2"], header["PSFAXIS1"]
        vignets = np.asarray(hdu.data["PSF_MASK"][0], float).reshape(-1, height, width)
    except InputError:
        raise
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise InputError(f"{name} is not a complete PSFEx model: {error}") from error
    if header.get("ACCEPTED") == 0 or not step > 0 or not vignets[0].sum() > 0:
        raise InputError(f"{name} is an empty PSFEx model: PSFEx accepted no star")

    exponents = _exponents(groups, degrees)
    if len(exponents) != len(vignets):
        raise InputError(f"{name} has {len(vignets)} images for {len(exponents)} polynomial terms")
    powers = np.zeros((len(exponents), 2), int)
    powers[:, contexts] = exponents
    oversampling = 2.0 if step < _UNDERSAMPLED_STEP else 1.0
    # Rounding the side up lets the CCDs of a survey share one compiled program.
    side = 16 * math.ceil(max(height, width) * step * oversampling / 16)
    images = resample(vignets, 1 / (step * oversampling), (side, side), (height // 2, width // 2))
    return PolynomialPsf(images, powers, zero, scale, oversampling)


def _position_axis(context: str, name: str) -> int:
    """0 for X_IMAGE, XWIN_IMAGE and the like; 1 for their y."""
    context = context.strip().upper()
    if context[:1] not in ("X", "Y") or not context.removesuffix("_DBL").endswith("_IMAGE"):
        raise InputError(f"{name} varies with {context}; only pixel positions are supported")
    return "XY".index(context[0])


def _exponents(groups: list[int], degrees: dict[int, int]) -> list[tuple[int, ...]]:
    """Each term's exponents: the first context runs fastest, and each group has its degree."""
    ranges = [range(degrees[group] + 1) for group in reversed(groups)]
    terms = (term[::-1] for term in itertools.product(*ranges))
    return [
        term
        for term in terms
        if all(
            sum(power for power, of in zip(term, groups, strict=True) if of == group) <= degree
            for group, degree in degrees.items()
        )
    ]
