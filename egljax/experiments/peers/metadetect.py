"""Metadetect on one scene, with weighted moments. It comes from conda-forge, and not from PyPI."""

import importlib.util
from dataclasses import astuple, dataclass

import numpy as np

from egljax.errors import MissingExtraError

#: The shear of metadetect's four sheared images.
_STEP = 0.01
_SHEARED = {"1p": (1, 0), "1m": (-1, 0), "2p": (0, 1), "2m": (0, -1)}
#: The settings of metadetect's own test of the bias, with its default detection.
_CONFIG = {
    "model": "wmom",
    "weight": {"fwhm": 1.2},
    "metacal": {"psf": "fitgauss", "types": ["noshear", *_SHEARED]},
    "sx": None,
    "meds": {"min_box_size": 32, "max_box_size": 32, "box_type": "iso_radius"}
    | {"rad_min": 4, "rad_fac": 2, "box_padding": 2},
    "bmask_flags": 0,
    "nodet_flags": 0,
}


@dataclass(frozen=True)
class Sample:
    """The least S/N, and the least ratio of a row's size to the PSF's."""

    snr: float
    size: float
    shape_noise: float
    """The shape noise in g that goes into the weights. An infinite one weights all alike."""


def is_installed() -> bool:
    """Whether metadetect can be imported."""
    return importlib.util.find_spec("metadetect") is not None


def catalogs(
    image: np.ndarray, noise: float, psf: np.ndarray, pixel: float, seed: int
) -> dict[str, np.ndarray]:
    """The five catalogues of an image with white noise of this σ, and pixels in arcseconds."""
    if not is_installed():
        raise MissingExtraError("this needs metadetect: install it from conda-forge")
    import metadetect
    import ngmix

    def observation(pixels: np.ndarray, **others: object) -> object:
        row, col = (np.array(pixels.shape) - 1) / 2
        frame = ngmix.DiagonalJacobian(scale=pixel, row=row, col=col)
        return ngmix.Observation(pixels.astype(float), jacobian=frame, **others)

    masks = {name: np.zeros(image.shape, np.int32) for name in ("bmask", "ormask")}
    data = observation(image, weight=np.full(image.shape, noise**-2), psf=observation(psf), **masks)
    bands = ngmix.observation.get_mb_obs(data)
    return metadetect.do_metadetect(_CONFIG, bands, np.random.RandomState(seed))


def places(found: dict[str, np.ndarray]) -> np.ndarray:
    """(x, y) of the rows of all five catalogues, before their artificial shears."""
    return np.concatenate([np.c_[c["sx_col_noshear"], c["sx_row_noshear"]] for c in found.values()])


def is_ok(found: dict[str, np.ndarray]) -> np.ndarray:
    """Whether each row of the five catalogues is valid. Only unsheared rows can fail."""
    return np.concatenate([(c["wmom_flags"] == 0) | (k != "noshear") for k, c in found.items()])


def shear_terms(found: dict[str, np.ndarray], sample: Sample) -> tuple[np.ndarray, ...]:
    """Each row's weighted shape, its part in the response, and whether it is kept.

    The unsheared rows give the shapes, and the sheared ones the response.
    """
    snr, size, shape_noise = astuple(sample)
    parts = []
    for name, rows in found.items():
        kept = (rows["wmom_flags"] == 0) & (rows["wmom_s2n"] > snr) & (rows["wmom_T_ratio"] > size)
        variance = np.einsum("nii->n", rows["wmom_g_cov"]) / 2
        shape = np.where(
            kept[:, None], rows["wmom_g"] / (1 + variance / shape_noise**2)[:, None], 0
        )
        by_shear = np.divide(_SHEARED.get(name, (0, 0)), 2 * _STEP)
        plain = name == "noshear"
        parts.append((shape * plain, shape[..., None] * by_shear, kept & plain))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
