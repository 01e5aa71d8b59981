"""``calibrate_image``: the objects of a whole image, with their response to shear."""

import warnings
from collections.abc import Callable
from functools import partial

from egljax.batch.images.arguments import galsim_jacobian, read_draws, read_images, read_stars
from egljax.batch.images.foreground import detecting_sigma, faded
from egljax.batch.images.measuring import band_sets, calibrate_bands
from egljax.batch.images.placing import lined_up_or_refused
from egljax.batch.images.setup import read_frame
from egljax.calibration.result import Calibration
from egljax.cleaning.artefacts import find_artefacts
from egljax.cleaning.colour_trends import from_bands
from egljax.cleaning.foreground import Foreground, find_foreground
from egljax.data.foreign import Given
from egljax.data.image import Image
from egljax.errors import InputError, InputWarning
from egljax.noise.covariance import aperture_factor
from egljax.noise.measure import misstated

#: The σ in pixels of the aperture in which a stated noise and a measured one are compared.
_GALAXY = 2.0


def calibrate_image(
    image: Given,
    weight: Given = None,
    *,
    psf: Given,
    jacobian: Given = None,
    psf_oversampling: Given = None,
    noise_image: Given = None,
    noise_power: Given = None,
    exact_noise: bool = False,
    clean: bool | None = None,
    stars: Given = None,
    seed: int = 0,
    draws: Given = None,
    window: float | None = None,
    origin: tuple[int, int] = (0, 0),
    cell: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Detect the objects of a whole image, and give each a shape, a weight and a response.

    Use it for the shear in a deep coadd, where galaxies overlap and a shear decides which of them
    are found. The response includes both, so no deblending and no simulation are needed.

    ```python
    field = sim.scene(0, 400, shear=(0.05, 0))
    cat = egljax.calibrate_image(field.image, field.weight, psf=field.psf)
    g, g_err = cat.mean_shear(lambda c: (c["window_snr"] > 10) & (c["size"] > 0.5))
    ```

    The data may be given for each band. A row at an edge or a hole is kept, with its flags and a
    weight of zero. Where a band has a large blank region, the rows come from the other bands, and
    its ``band_flux`` is NaN.

    The response needs the noise to a fraction of a per cent. So the stated noise is kept only if
    the sky between the objects agrees with it, and is otherwise measured there.

    Args:
        image: (H, W), or (bands, H, W) on one pixel grid, with the sky subtracted. NaN masks a
            pixel. It is read a cell at a time, so it may be a memory map.
        weight: The inverse variance, as an image or a number. Zero masks a pixel. With None, the
            noise is taken to be the same everywhere.
        psf: An image, with the pixel's response; a grid (rows, columns, h, w) of them over equal
            cells; or a function of (x, y) that gives one.
        jacobian: From pixels to the world, in which the shapes are given.
        psf_oversampling: PSF pixels per image pixel. By default 1, or what the scales of GalSim's
            images say.
        noise_image: Pure noise, for its level and its correlations; the larger the better.
            The level is that at the median weight, and the weights give the depth elsewhere.
        noise_power: The noise's power spectrum, in the layout of ``numpy.fft.fft2``. Its mean is
            the variance of a pixel of median weight.
        exact_noise: For simulations: take the stated noise as it is, whatever the pixels show.
        clean: Take out stripes, foreground light and offsets between bands, and mask trails and
            spikes. That is done unless ``draws`` are given: what it finds changes by steps with the
            shear, which would swamp the difference between two simulations.
        stars: Rows of (x, y), with several bands. If these stars show that the PSF changes with
            colour, each row is corrected to the PSF of its own, which takes twice as long.
        seed: The added noise depends on this and on a pixel's place. Give each image of one
            mean shear its own seed or ``origin``.
        draws: For simulations, in place of ``seed``: unit white noise, (4, H, W) or
            (bands, 4, H, W). The added noise is a local filter of the first of the four.
        window: The σ of the window that detects, over that of the PSF; by default 1.1. Raise it
            if most galaxies are several times the PSF's size.
        origin: The (x, y) of the first pixel in a larger grid, so that tiles of that grid get
            the same added noise. Positions are still counted from the first pixel.
        cell: The side of the cells, in pixels, margins included. The rows do not depend on it,
            unless the PSF varies: each cell has the PSF at its middle.
        progress: Called with the number of cells done and their total.
    """
    stated = read_images(
        image,
        weight,
        psf=psf,
        psf_oversampling=psf_oversampling,
        noise_image=noise_image,
        noise_power=noise_power,
    )
    frame = read_frame(galsim_jacobian(image) if jacobian is None else jacobian, len(stated))
    given = read_draws(draws, len(stated), stated[0].shape)
    star_xy = read_stars(stars, len(stated))
    if exact_noise and any(band.noise.inverse_variance is None for band in stated):
        raise InputError("exact_noise needs a weight, a noise_image or a noise_power")
    clean = draws is None if clean is None else clean
    names = [f" of band {number}" * (len(stated) > 1) for number in range(len(stated))]
    prepared = partial(_prepared, window=window, clean=clean, exact_noise=exact_noise)
    bands, foregrounds = map(list, zip(*map(prepared, stated, names), strict=True))
    if clean:
        bands = lined_up_or_refused(bands)
    rows = calibrate_bands(
        bands,
        frame,
        band_sets(bands, frame, window),
        window=window,
        seed=seed,
        origin=origin,
        draws=given,
        chromatic=from_bands(bands, star_xy),
        cell=cell,
        progress=progress,
    )
    return faded(rows, bands, foregrounds)


def _prepared(
    image: Image, name: str, window: float | None, *, clean: bool, exact_noise: bool
) -> tuple[Image, Foreground | None]:
    """A band with its noise known and its corrections, and its foreground."""
    # In a model, any light at all would count as a halo, and any sharp core as photon noise.
    noisy, unit, binned = (clean or not exact_noise) and image.is_noisy(), image.typical_rms, None
    if clean and noisy:
        artefacts, binned = find_artefacts(image)
        if artefacts.note:
            warnings.warn(f"the image{name}: {artefacts.note}", InputWarning, stacklevel=3)
        image = artefacts.removed_from(image)
    if not exact_noise:
        image = _held_to_pixels(image, name)
        image = image.with_measured_photon_noise() if noisy else image
    if binned is None:
        return image, None
    binned = binned._replace(weight=binned.weight * (unit / image.typical_rms) ** 2)
    foreground = find_foreground(binned, unit, detecting_sigma(image.typical_psf().sigma, window))
    return image.with_correction(foreground), foreground


def _held_to_pixels(stated: Image, name: str) -> Image:
    """A band with the noise that its sky shows. The user is told if that is far from the stated."""
    known = stated.noise.inverse_variance is not None
    image = stated.with_measured_noise(level_is_stated=known)
    if image.noise.inverse_variance is None:
        raise InputError(
            f"the image{name} shows no noise to estimate, or too little sky: give its weight"
        )
    measured, claimed = (
        one.noise.unit * aperture_factor(one.noise.correlation, _GALAXY) for one in (image, stated)
    )
    if known and misstated(measured / claimed):
        warnings.warn(
            f"under a galaxy, the noise{name} is {measured / claimed:.3g} times what was stated, "
            "so it is measured from the sky; exact_noise=True keeps the stated noise",
            InputWarning,
            stacklevel=4,
        )
    return image
