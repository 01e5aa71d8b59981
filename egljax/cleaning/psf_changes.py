"""Small changes of a PSF's size, shape and place: measured on stars, and made to its images.

A change of the second moments alone multiplies the transfer function by 1 − k·δC·k/2. That will not
do for a PSF with rings or wings, since galaxies lie at lower k than the stars on which a change is
seen. So the size, e1 and e2 each have three terms: that one, the next in k⁴, and a dilation or a
shear of the PSF itself.
"""

from dataclasses import dataclass

import numpy as np

from egljax.cleaning.deconvolved import Deconvolved, Window
from egljax.cleaning.landmarks import Picture, psf_peak
from egljax.psf.size import TypicalPsf

#: The places among a PSF's changes of those of its size and of its shape, as rows of terms with
#: the leading one first; and of its shift in x and y, in units of the window's σ.
SIZE, SHAPE = np.split(np.arange(9).reshape(3, 3), [1], 1)
SHIFT, COUNT = np.array([[9, 10]]), 11

#: One row for each star, in an image's pixels and counts. ``change`` makes the PSF into it.
STAR_LIGHT = np.dtype(
    [("xy", float, 2), ("flux", float), ("error", float), ("change", float, COUNT)]
)

#: Beyond this k σ of the window, where no star tells of it, a change levels off.
_HIGHEST = 4.0
#: A term is all but dropped if under this share of it is unlike those before it.
_LEAST_NEW = 0.03
_IS_FURTHER = np.arange(9) >= 3
_PROBE = 1e-3


@dataclass(frozen=True)
class Changes:
    """The changes of one PSF, made orthonormal in a window.

    The leading ones are a dilation, as diffraction and seeing give, and the changes of the second
    moments that refraction gives.
    """

    sigma: float
    """Of the window, in pixels."""
    mixing: np.ndarray
    """(9, 9): each orthonormal term's shares of the plain ones."""
    filters: np.ndarray
    """(ky, kx, 9): what measures each on a deconvolved star."""
    novelty: np.ndarray
    """(9,): the share of each plain term that is unlike those before it."""

    @classmethod
    def of(cls, typical: TypicalPsf) -> "Changes":
        """Those of an image's typical PSF."""
        window, psf, fine = (
            Window.for_psf(typical.sigma),
            typical.image.astype(float),
            typical.oversampling,
        )
        probes = np.broadcast_to(psf, (10, *psf.shape))
        probes = _changed(probes, fine * window.sigma, _PROBE * np.eye(10, COUNT, -1))
        modes = window.transfer(probes, fine, psf_peak(psf) / fine)
        gain = modes[0].conj() / np.maximum(abs(modes[0]), 0.01) ** 2 / _PROBE
        weights = _weights(window)
        terms = ((modes[1:] - modes[0]) * gain).real
        terms = terms - np.tensordot(terms, weights)[:, None, None]
        gram = np.einsum("ayx,byx,yx->ab", terms, terms, weights) + 1e-12 * np.eye(9)
        root = np.linalg.cholesky(gram + np.diag(_LEAST_NEW**2 * gram.diagonal() * _IS_FURTHER))
        mixing = np.linalg.inv(root)
        filters = np.einsum("na,ayx,yx->yxn", mixing, terms, weights)
        return cls(window.sigma, mixing, filters, root.diagonal() / gram.diagonal() ** 0.5)

    def between(self, stars: Deconvolved) -> np.ndarray:
        """(n, 11): the changes, but for a shift, that make the PSF into each centred star."""
        modes = stars.modes.real
        found = np.tensordot(modes, self.filters)
        found /= np.tensordot(modes, _weights(stars.window))[:, None]
        return np.pad(found, [(0, 0), (0, SHIFT.size)])

    def made(self, psfs: np.ndarray, oversampling: float, changes: np.ndarray) -> np.ndarray:
        """(n, H, W) images of the PSF, each with its own row of ``changes``."""
        amounts = np.hstack([changes[:, :9] @ self.mixing, changes[:, 9:]])
        return _changed(psfs, oversampling * self.sigma, amounts)


def star_light(picture: Picture, changes: Changes, xy: np.ndarray) -> np.ndarray:
    """STAR_LIGHT rows of the sources near (n, 2) positions, with NaN for those that are masked."""
    stamps, places = picture.stamps(xy, Window(changes.sigma))
    peaks = stamps.peaks(xy - places)
    stars, centred = np.zeros(len(xy), STAR_LIGHT), stamps.centred(peaks.xy)
    stars["xy"], stars["change"] = places + peaks.xy, changes.between(centred)
    stars["flux"], stars["error"] = np.multiply(centred.flux(), picture.unit, dtype=float)
    return stars


def with_shifts(stars: np.ndarray, changes: Changes, expected: np.ndarray) -> np.ndarray:
    """STAR_LIGHT rows, with their shifts from the (n, 2) positions at which they are expected."""
    stars = stars.copy()
    stars["change"][:, SHIFT[0]] = (stars["xy"] - expected) / changes.sigma
    return stars


def mean_places(xy: np.ndarray) -> np.ndarray:
    """(stars, 2): the means of (stars, images, 2) positions, of which some may be NaN."""
    with np.errstate(invalid="ignore"):
        return np.nansum(xy, 1) / np.isfinite(xy).sum(1)


def _changed(psfs: np.ndarray, sigma: float, amounts: np.ndarray) -> np.ndarray:
    """PSF images with (n, 11) amounts of the plain terms. ``sigma`` is the window's, in samples."""
    (height, width), real = psfs.shape[1:], psfs.dtype
    ky = (2 * np.pi * sigma * np.fft.fftfreq(height)[:, None]).astype(real)
    kx = (2 * np.pi * sigma * np.fft.rfftfreq(width)).astype(real)
    each = amounts.astype(real).T[..., None, None]
    dilation, e1, e2, blur, e1_4, e2_4, blur_4, g1, g2, right, up = each
    level = (1 + ((kx**2 + ky**2) / _HIGHEST**2) ** 4) ** -0.25
    square, plus, cross = level * (kx**2 + ky**2), level * (kx**2 - ky**2), level * 2 * kx * ky
    factor = 1 - (blur + blur_4 * square) * square
    factor -= (e1 + e1_4 * square) * plus + (e2 + e2_4 * square) * cross

    peak = psf_peak(np.nansum(psfs, 0)) + (np.array([width, height]) - 1) / 2
    x, y = (
        (np.arange(n) - at).astype(real) / sigma
        for n, at in zip((width, height), peak, strict=True)
    )
    y = y[:, None]
    flows = ((dilation + g1) * x + g2 * y, (dilation - g1) * y + g2 * x)
    across, down = (np.fft.rfft2(psfs * flow) for flow in flows)
    modes = np.fft.rfft2(psfs) * factor - 1j * (kx * across + ky * down)
    modes *= np.exp(-1j * right * kx) * np.exp(-1j * up * ky)
    return np.fft.irfft2(modes, (height, width)).astype(real)


def _weights(window: Window) -> np.ndarray:
    """The window's, with none at k = 0, so that the sky does not matter."""
    weights = window.weights
    weights[len(weights) // 2, 0] = 0
    return weights / weights.sum()
