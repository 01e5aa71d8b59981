"""PSFEx models.

The layout follows PSFEx's source: the terms' order is that of ``poly_func``, and the centre of a
vignet, ``width // 2``, that of ``vignet_resample``.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from astropy.io import fits

from egljax.errors import InputError
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.fits_file import select_hdu
from egljax.io.hdus import is_psfex
from egljax.io.psf.choosing import Candidate, choose_psf
from egljax.psf.model import PolynomialPsf, resample

#: PSFEx samples at about 4.7 points per FWHM, so finer steps mean a FWHM under 3 and 1.6 pixels.
_UNDERSAMPLED_STEPS = (0.65, 0.35)


def read_psfex(hdus: fits.HDUList, file: PsfFile, ccd: Ccd) -> PolynomialPsf | None:
    """The CCD's model, from a table for each CCD or from one table with a row for each."""
    tables = hdus if file.key is None else [select_hdu(hdus, file.key, file.path)]
    models = [model for hdu in tables if is_psfex(hdu) for model in _models(hdu)]
    if not models:
        return None
    candidates = [_candidate(model) for model in models]
    return _model(models[choose_psf(candidates, file, ccd)], str(file))


def _models(table: fits.BinTableHDU) -> list[dict[str, np.ndarray]]:
    """Each model's cards and columns. The Legacy Surveys merge models by making cards columns."""
    names = table.columns.names
    return [dict(table.header) | {name.upper(): row[name] for name in names} for row in table.data]


def _candidate(model: Mapping[str, object]) -> Candidate:
    name = f"DET{model['DET_ID']}" if "DET_ID" in model else str(model.get("CCDNAME", ""))
    return Candidate(name, model.get("CCDNUM"), model.get("EXPNUM"), named=bool(name.strip()))


def _model(header: Mapping[str, np.ndarray], name: str) -> PolynomialPsf:
    try:
        # In a merged table, a constant model has a degree of 0 and no names for its axes.
        varies = any(header[key] for key in header if key.startswith("POLDEG"))
        axes = range(1, int(header["POLNAXIS"]) * varies + 1)
        contexts = [_position_axis(str(header[f"POLNAME{axis}"]), name) for axis in axes]
        groups = [int(header[f"POLGRP{axis}"]) for axis in axes]
        degrees = {group: int(header[f"POLDEG{group}"]) for group in groups}
        zero, scale = np.zeros(2), np.ones(2)
        # SExtractor counts pixels from 1.
        zero[contexts] = [header[f"POLZERO{axis}"] - 1 for axis in axes]
        scale[contexts] = [header[f"POLSCAL{axis}"] for axis in axes]
        step, height, width = (
            float(header["PSF_SAMP"]),
            int(header["PSFAXIS2"]),
            int(header["PSFAXIS1"]),
        )
        vignets = np.asarray(header["PSF_MASK"], float)
        if vignets.ndim < 2:
            vignets = vignets.reshape(-1, height, width)
        # Merging pads each model with zeros to the size of the largest.
        terms = int(header.get("PSFAXIS3", 0)) or None
        vignets = vignets.reshape(-1, *vignets.shape[-2:])[:terms, :height, :width]
    except InputError:
        raise
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise InputError(f"{name} is not a complete PSFEx model: {error}") from error
    if header.get("ACCEPTED") == 0:
        raise InputError(f"{name} is an empty PSFEx model: PSFEx accepted no star")
    exponents = _exponents(groups, degrees)
    powers = np.zeros((len(exponents), 2), int)
    powers[:, contexts] = exponents
    return polynomial_psf(vignets, step, powers, zero, scale, name)


def polynomial_psf(
    vignets: np.ndarray,
    step: float,
    powers: np.ndarray,
    zero: np.ndarray,
    scale: np.ndarray,
    name: str,
) -> PolynomialPsf:
    """PSFEx's images, ``step`` pixels to a sample, put at a whole number of samples a pixel."""
    if not step > 0 or not vignets[0].sum() > 0:
        raise InputError(f"{name} is an empty PSFEx model: PSFEx accepted no star")
    if len(powers) > len(vignets) or vignets[len(powers) :].any():
        raise InputError(f"{name} has {len(vignets)} images for {len(powers)} polynomial terms")
    height, width = vignets.shape[1:]
    oversampling = 1.0 + sum(step < limit for limit in _UNDERSAMPLED_STEPS)
    # Rounding the side up lets the CCDs of a survey share one compiled program.
    side = 16 * math.ceil(max(height, width) * step * oversampling / 16)
    center = (height // 2, width // 2)
    images = resample(vignets[: len(powers)], 1 / (step * oversampling), (side, side), center)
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
