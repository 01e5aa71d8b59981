"""Each null test in words, in the order in which they are shown."""

from typing import NamedTuple


class VerdictText(NamedTuple):
    """A test's title, its two verdicts, and what to try if it fails."""

    title: str
    passed: str
    failed: str
    advice: str
    y_label: str = "mean shear"


def _trend(title: str, of: str, advice: str) -> VerdictText:
    return VerdictText(
        f"Mean shear against {title}",
        f"No dependence on {of} is seen.",
        f"The shear depends on {of}.",
        advice,
    )


_BETTER_MODEL = (
    "Check that the PSF model belongs to this image; raise --psf-degree, or give a cleaner list "
    "of --stars."
)

WORDS = {
    "psf_shape": _trend(
        "PSF shape",
        "the PSF's shape",
        "The PSF is not fully removed: α > 0 suggests a model that is too small or too round. "
        "Look at the tests of the stars, and cut harder on size.",
    ),
    "psf_moments": _trend(
        "PSF fourth moments",
        "the PSF's fourth moments",
        "The model misses the PSF's higher moments. Try a model with more freedom, such as Piff's.",
    ),
    "psf_size": _trend(
        "PSF size",
        "the PSF's size",
        "Look for undersampling where the PSF is sharpest, and leave out the worst seeing.",
    ),
    "snr": _trend(
        "S/N",
        "the galaxies' S/N",
        "Check the weights and the noise's correlations (give a noise image), and raise the cut "
        "on S/N.",
    ),
    "size": _trend(
        "size",
        "the galaxies' size",
        "An error in the PSF's shape biases small galaxies most, and so do stars in the sample. "
        "Look at the tests of the stars, and raise the cut on size.",
    ),
    "magnitude": _trend(
        "magnitude",
        "the galaxies' magnitude",
        "Check the sky subtraction and, in a CCD, charge-transfer trails. Behind a real lens, "
        "fainter galaxies are sheared more.",
    ),
    "position": _trend(
        "position in the tile",
        "the position in the tile",
        "Check the WCS's distortion and the PSF near the edges. Over only a few tiles, real "
        "lensing can do this too.",
    ),
    "star_size": VerdictText(
        "PSF size at reserved stars",
        "The PSF model's size agrees with the stars'.",
        "The PSF model has the wrong size, which scales every shear.",
        "Check --psf-oversampling, that the model includes the pixel response, and that it "
        "belongs to this image. Leave out bright stars, which a CCD fattens.",
        "star − model",
    ),
    "star_shape": VerdictText(
        "PSF shape at reserved stars",
        "The PSF model's mean shape agrees with the stars'.",
        "The PSF model has the wrong shape, which adds to every shear.",
        "Check that the model is not turned, mirrored or transposed. " + _BETTER_MODEL,
        "star − model",
    ),
    "star_flux": VerdictText(
        "PSF residuals against star flux",
        "Bright and faint stars agree with the PSF model alike.",
        "The stars' sizes or shapes depend on their flux, and the PSF model's do not follow.",
        "Galaxies see the PSF of the faintest stars. A model made from fattened ones is too wide: "
        "try --psf stars, which fits the growth, or lower --saturation. If the faint ones are "
        "larger, they include galaxies: give a cleaner list of --stars.",
        "star − model",
    ),
    "rho": VerdictText(
        "ρ statistics",
        "The PSF model's errors are not correlated enough to matter.",
        "The PSF model's errors are correlated enough to bias ξ₊.",
        _BETTER_MODEL,
        "correlation",
    ),
    "tau": VerdictText(
        "τ statistics",
        "No correlation with the PSF or its errors is seen.",
        "The shear is correlated with the PSF (τ0) or with the model's errors (τ2, τ5).",
        _BETTER_MODEL + " Cut harder on size.",
        "correlation",
    ),
    "around_stars": VerdictText(
        "Shear about stars",
        "No alignment about stars is seen.",
        "Galaxies line up about stars.",
        "The stars' light or the sky about them reaches the shapes: widen the stars' masks, or "
        "measure the sky in larger boxes.",
    ),
    "around_tiles": VerdictText(
        "Shear about tile centres",
        "No alignment about the tiles' centres is seen.",
        "Galaxies line up about the tiles' centres.",
        "Check the WCS's distortion and the PSF near the edges. If the tiles are centred on "
        "lenses, a tangential shear is real: skip this test.",
    ),
    "b_modes": VerdictText(
        "B modes",
        "No B modes are seen.",
        "The shear has B modes, which lensing cannot make.",
        "If they are as large as the E modes, the shapes are mirrored or turned against the "
        "positions: check the WCS and the sign of g2. If not, look at the tests of the PSF, and "
        "for objects that are listed twice.",
        "variance of the aperture mass",
    ),
    "wcs": VerdictText(
        "The WCS",
        "No WCS shows a sign of being mirrored.",
        "A WCS is mirrored or misplaced, or else a tile has east to the right.",
        "Check the signs of the CD or CDELT keys. If east is truly to the right, show it with "
        "known stars, by --reference.",
    ),
}
