"""Test images drawn by GalSim, which shares none of our code."""

import os
from functools import cache
from unittest import mock

import galsim
import jax
import numpy as np

SIDE = 48
PSF_SIGMA = 1.4


def quick_jit(function):
    """For a program that runs once: with no kernels, as on a GPU, and unoptimised."""
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    jitted = jax.jit(function, compiler_options=options)
    return mock.patch.dict(os.environ, EGLJAX_KERNELS="off")(lambda *given: jitted(*given))


def size_of(profile):
    """The size at which b11 = 0."""
    image = profile.drawImage(nx=255, ny=255, scale=0.05, method="no_pixel")
    return image.FindAdaptiveMom().moments_sigma * 0.05


@cache
def psf_profile(kind="moffat", e1=0.1, e2=0.0):
    round_psf = {"moffat": galsim.Moffat(3, fwhm=1), "airy": galsim.Airy(lam_over_diam=1)}[kind]
    return round_psf.dilate(PSF_SIGMA / size_of(round_psf)).shear(e1=e1, e2=e2)


def exponential(r_b, e=(0.0, 0.0)):
    """A galaxy whose minor axis is r_b times the PSF's size."""
    shape = galsim.Shear(e1=e[0], e2=e[1])
    radius = r_b * PSF_SIGMA / 1.16 * np.exp(shape.eta / 2)
    return galsim.Exponential(scale_radius=radius).shear(shape)


def draw(*profiles, side=SIDE, jacobian=((1, 0), (0, 1)), shift=(0, 0), **options):
    """The convolution of the profiles, ``shift`` pixels from the stamp's middle."""
    wcs = galsim.JacobianWCS(*np.ravel(jacobian))
    profile = galsim.Convolve(profiles) if len(profiles) > 1 else profiles[0]
    return profile.drawImage(nx=side, ny=side, wcs=wcs, offset=shift, dtype=float, **options).array


def at_snr(image, snr):
    """The image, scaled to a matched-filter S/N in noise of unit variance."""
    return image * snr / np.sqrt(np.sum(image**2))


def noisy(image, snr, count, seed=0):
    noise = np.random.default_rng(seed).normal(size=(count, *image.shape))
    return (at_snr(image, snr) + noise).astype(np.float32)


@cache
def typical(e=(0.3, -0.2), r_b=1.5):
    """A galaxy's image and its PSF's."""
    return draw(exponential(r_b, e), psf_profile(), shift=(0.3, -0.2)), draw(psf_profile())


def eta_of(e):
    shape = galsim.Shear(e1=e[0], e2=e[1])
    return np.array([shape.eta1, shape.eta2])
