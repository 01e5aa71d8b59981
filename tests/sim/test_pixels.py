import jax
import numpy as np
import pytest

from egljax import InputError, sim

galsim = pytest.importorskip("galsim")

FINE = galsim.GSParams(
    folding_threshold=2e-3, maxk_threshold=1e-5, kvalue_accuracy=1e-7, maximum_fft_size=16384
)
THEIRS = {
    "gaussian": lambda size: galsim.Gaussian(sigma=size, gsparams=FINE),
    "exponential": lambda size: galsim.Exponential(half_light_radius=size, gsparams=FINE),
    "de_vaucouleurs": lambda size: galsim.DeVaucouleurs(half_light_radius=size, gsparams=FINE),
    "moffat": lambda size: galsim.Moffat(3.0, fwhm=size, gsparams=FINE),
    "airy": lambda size: galsim.Airy(size, gsparams=FINE),
}
SHAPE, CENTER = (40, 48), np.array([23.8, 19.1])


def their_image(profile, **options):
    options.setdefault("wcs", galsim.PixelScale(1.0))
    return profile.drawImage(nx=48, ny=40, offset=CENTER - (23.5, 19.5), **options).array


def error(ours, theirs):
    return np.abs(ours - theirs).max() / theirs.max()


@pytest.mark.parametrize(
    ("galaxy", "psf", "psf_size"),
    [
        ("exponential", "airy", 2.9),
        ("de_vaucouleurs", "moffat", 2.0),
        ("gaussian", "gaussian", 0.9),
    ],
)
def test_convolved_profiles_match_galsim(galaxy, psf, psf_size):
    sizes = [1.0, 5.0]
    ours = sim.draw(
        getattr(sim, galaxy)(sizes, e=(0.5, 0.3)),
        SHAPE,
        psf=getattr(sim, psf)(psf_size, e=(0, 0.1)),
        center=CENTER,
    )
    for image, size in zip(ours, sizes, strict=True):
        theirs = galsim.Convolve(
            THEIRS[galaxy](size).shear(e1=0.5, e2=0.3), THEIRS[psf](psf_size).shear(e2=0.1)
        )
        assert error(image, their_image(theirs)) < 1e-4


@pytest.mark.parametrize("pixel_response", [True, False])
@pytest.mark.parametrize("kind", THEIRS)
def test_profiles_with_no_psf_match_galsim(kind, pixel_response):
    source = getattr(sim, kind)(3.0, e=(0.3, -0.4))
    ours = sim.draw(source, SHAPE, center=CENTER, pixel_response=pixel_response)
    profile = THEIRS[kind](3.0).shear(e1=0.3, e2=-0.4)
    if not pixel_response:
        theirs = their_image(profile, method="no_pixel")
    elif kind in ("airy", "gaussian"):
        theirs = their_image(profile)
    else:
        theirs = their_image(profile, method="real_space")
    assert error(ours, theirs) < (1e-3 if kind == "de_vaucouleurs" else 1e-4)


def test_transformed_asymmetric_galaxy_matches_galsim_under_a_flipped_jacobian():
    jacobian = np.array([[0.03, 0.2], [0.21, -0.02]])
    galaxy = sim.asymmetric(0.6, 0.3, disc_e=(0.6, 0), bulge_e=(0, 0.2), bulge_offset=(0.1, 0.05))
    galaxy = galaxy.rotate(0.7).shear((0.1, -0.05)).dilate(1.2)
    ours = sim.draw(galaxy, SHAPE, psf=sim.moffat(0.7), center=CENTER, jacobian=jacobian)
    disc = 0.7 * THEIRS["exponential"](0.6).shear(e1=0.6)
    bulge = 0.3 * THEIRS["de_vaucouleurs"](0.3).shear(e2=0.2).shift(0.1, 0.05)
    theirs = (disc + bulge).rotate(0.7 * galsim.radians).shear(e1=0.1, e2=-0.05).dilate(1.2)
    theirs = galsim.Convolve(theirs, THEIRS["moffat"](0.7))
    assert error(ours, their_image(theirs, wcs=galsim.JacobianWCS(*jacobian.ravel()))) < 1e-4


def test_a_lopsided_psf_image_convolves_like_its_profile():
    psf = THEIRS["gaussian"](1.5) + 0.3 * THEIRS["gaussian"](1.8).shift(1.5, -0.7)
    psf_image = psf.drawImage(nx=25, ny=24, scale=1).array.astype(">f4")
    ours = sim.draw(sim.exponential(3.0, e=(0.2, 0.4)), SHAPE, psf=psf_image, center=CENTER)
    theirs = galsim.Convolve(THEIRS["exponential"](3.0).shear(e1=0.2, e2=0.4), psf.withFlux(1))
    assert error(ours, their_image(theirs)) < 1e-4


def test_derivatives_match_finite_differences(x64):
    def image(p):
        galaxy = sim.exponential(p[0], e=(0.3, 0)).shift((0.3, 0)).rotate(p[1]).shear(p[2:4])
        psf = sim.moffat(p[4], p[5])
        return sim.draw(galaxy, 16, psf=psf, center=p[6:], bandwidth=1)

    at, direction = np.array([2.0, 0.4, 0, 0, 3, 2.5, 7.5, 7]), np.linspace(0.5, 1.5, 8)
    along = jax.jit(lambda t: jax.jvp(image, (at + t * direction,), (direction,)))
    numeric = (along(1e-6)[0] - along(-1e-6)[0]) / 2e-6
    np.testing.assert_allclose(along(0.0)[1], numeric, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sim.exponential(-1.0), "half_light_radius must be positive"),
        (lambda: sim.gaussian("wide"), "sigma must be a number"),
        (lambda: sim.gaussian(1.0, e=(0.8, 0.8)), "must be < 1"),
        (lambda: sim.gaussian(1.0, e=0.3), "two components"),
        (lambda: sim.moffat(3.0, 1.0), "beta must be between"),
        (lambda: sim.draw(sim.gaussian(1.0), 10**6), "sides must be from 1"),
        (lambda: sim.draw(sim.gaussian(1.0), 16, center=(99, 0)), "must lie in the stamp"),
        (lambda: sim.draw(sim.gaussian(1.0), 16, psf=np.zeros((5, 5))), "positive sum"),
        (lambda: sim.draw(sim.gaussian(1.0), 16, jacobian=np.ones((2, 2))), "invertible"),
    ],
)
def test_bad_parameters_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
