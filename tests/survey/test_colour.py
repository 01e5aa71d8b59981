"""PSFs that change with colour, beside the same objects and noise under one PSF."""

import warnings
from dataclasses import dataclass

import galsim
import numpy as np
import pytest

import egljax
from egljax.batch.images.arguments import read_images
from egljax.cleaning.colour_terms import from_models
from egljax.cleaning.colour_trends import from_bands
from egljax.cleaning.colours import MAGNITUDE, Locus
from egljax.experiments.colour import scenes
from egljax.experiments.colour.scenes import NOISE, TELESCOPES, ColourScene
from egljax.experiments.colour.study import near
from egljax.survey import measure_field, measure_shear

SHEAR = 0.047 - 0.031j
#: Bright galaxies, so that a few show m to 10⁻³.
SPACE, GROUND = (ColourScene(one, 15, 3, (2900.0, 6100.0)) for one in TELESCOPES.values())


def error(scene, measure):
    """The change in the galaxies' mean shear that the chromatic PSFs make, over ``SHEAR``."""
    with warnings.catch_warnings(action="ignore", category=egljax.InputWarning):
        rows = [measure(scene.draw(SHEAR, chromatic=chromatic)) for chromatic in (True, False)]
    own, plain = (egljax.mean_shear(near(one, scene.places[: scene.galaxies]))[0] for one in rows)
    return (own - plain) @ [1, 1j] / SHEAR


def library(scene, **keywords):
    known = {"psf": [scene.telescope.psf_image(band) for band in (0, 1)], "exact_noise": True}
    return lambda images: egljax.calibrate_image(images, NOISE**-2, **known, **keywords).to_table()


def test_the_library_takes_the_trend_from_listed_stars():
    assert error(SPACE, library(SPACE)).real > 3e-3
    assert abs(error(SPACE, library(SPACE, stars=SPACE.places[SPACE.galaxies :]))) < 1e-3


@pytest.mark.parametrize("command", [measure_shear, measure_field])
def test_the_commands_take_out_refraction(command, tmp_path):
    def measure(clean):
        def catalog(images):
            files, psfs = GROUND.write(images, tmp_path)
            own = {"calibrate": True} if command is measure_field else {}
            return command(files, psf=psfs, sky=0.0, clean=clean, **own).catalog

        return catalog

    assert abs(error(GROUND, measure(clean=False)) * SHEAR) > 4e-3
    assert abs(error(GROUND, measure(clean=True)) * SHEAR) < 1e-3


@pytest.mark.slow
def test_a_piff_model_gives_the_trend_where_the_stars_do_not(tmp_path, monkeypatch):
    # Only one of the two runs is cleaned, and the glare of its stars would break the rings.
    monkeypatch.setattr("egljax.survey.exposure.find_foreground", lambda *_: None)
    piff = pytest.importorskip("piff")
    monkeypatch.setattr(scenes, "STAR_COLOURS", scenes.STAR_COLOURS[:1])

    def profile(wavelength, middle):
        return galsim.Gaussian(sigma=1.37 * (wavelength / middle) ** 0.8)

    scene = ColourScene(scenes.Telescope(SPACE.telescope.bands, profile), 15, 3, SPACE.galaxy_flux)
    wcs = galsim.PixelScale(0.2)
    for band in (0, 1):
        stars = []
        for k, colour in enumerate(np.linspace(0.13, 2.13, 9)):
            place = {"x": 50 + 250 * (k % 3), "y": 50 + 250 * (2 * k % 9 // 3), "stamp_size": 24}
            stars.append(piff.Star.makeTarget(**place, wcs=wcs, properties={"RZ_COLOR": colour}))
            psf = scene.telescope.psf_of(band, colour).dilate(0.2)
            psf.drawImage(stars[-1].image, center=stars[-1].image_pos)
        interpolation = piff.BasisPolynomial(order=[0, 0, 1], keys=("u", "v", "RZ_COLOR"))
        model = piff.SimplePSF(piff.PixelGrid(scale=0.2, size=15), interpolation)
        model.fit(stars, {0: wcs}, None)
        model.write(str(tmp_path / f"{band}.piff"))

    def measure(clean):
        psfs = [tmp_path / f"{band}.piff" for band in (0, 1)]

        def catalog(images):
            # Where every object has the median's PSF, the model's term is not true.
            own = clean and next(turns)
            return measure_shear(scene.write(images, tmp_path)[0], psf=psfs, clean=own).catalog

        turns = iter([True, False])
        return catalog

    assert error(scene, measure(clean=False)).real > 5e-3
    assert abs(error(scene, measure(clean=True))) < 1e-3


def trends(scene, images):
    psfs = [scene.telescope.psf_image(band) for band in (0, 1)]
    none = dict.fromkeys(("psf_oversampling", "noise_image", "noise_power"))
    return from_bands(
        read_images(images, NOISE**-2, psf=psfs, **none), scene.places[scene.galaxies :]
    )


@pytest.mark.parametrize("band", [0, 1])
def test_a_galaxys_psf_is_found_from_redder_stars(band):
    """The obscured Airy pattern changes most at middling k, as no change of moments would."""
    found = trends(SPACE, SPACE.draw(0j))
    colour = np.array([0.37 - np.diff(found.locus.level)[0] / MAGNITUDE])
    given = SPACE.telescope.psf_image(band)
    true = SPACE.telescope.psf_of(band, 0.37).drawImage(nx=63, ny=63, scale=1).array
    ours = found.trends[band].applied(given[None], 1, colour)[0]
    before, after = (np.linalg.norm(one / one.sum() - true / true.sum()) for one in (given, ours))
    assert after < 0.25 * before


def test_stars_of_many_colours_under_one_psf_give_no_trend():
    for seed in range(8):
        scene = ColourScene(SPACE.telescope, 15, seed)
        assert trends(scene, scene.draw(0j, chromatic=False)) is None


def test_noisy_colours_are_right_on_average_even_under_a_cut():
    random, slope = np.random.default_rng(4), np.array([0, 0.37, 1]) * MAGNITUDE
    true = random.normal(-0.83, 0.41, 20_000)
    clean = np.exp(np.outer(true, slope)) * np.exp(random.uniform(1.5, 3, (len(true), 1)))
    errors = np.broadcast_to([1.3, 0.9, 4.1], clean.shape)
    flux = clean + errors * random.normal(size=clean.shape)
    flux[::7, 1] = np.nan
    locus = Locus(np.zeros(3), slope)
    (found,) = locus.colours(flux[None], errors, np.ones(len(flux)))
    for kept in (np.s_[:], flux[:, 2] > 0.5 * flux[:, 0], flux[:, 2] < 0):
        assert np.mean(found[kept]) == pytest.approx(np.mean(true[kept]), abs=0.04)


@dataclass(frozen=True)
class GrowingPsf:
    """A Gaussian whose σ grows by 2.3% in a magnitude."""

    colour_term: tuple[str, float]
    oversampling = 1.0
    shape = (33, 33)

    def at_colour(self, colour):
        return GrowingPsf((self.colour_term[0], colour))

    def draw(self, xy):
        psf = galsim.Gaussian(sigma=1.71 * np.exp(0.023 * self.colour_term[1]))
        return np.array([psf.drawImage(nx=33, ny=33, scale=1, method="no_pixel").array] * len(xy))


@pytest.mark.parametrize(
    ("name", "bands", "guess", "colour"),
    [
        ("GI_COLOR", ("i DECam SDSS c0003", "r", "g DECam SDSS c0001"), False, 0.41),
        ("g-i", ("HSC-I", "HSC-R", "HSC-G"), False, 0.41),
        ("color", ("i", "g"), True, 0.41),
        ("color", ("i", "g"), False, None),
        ("color", ("i", "r", "g"), True, None),
        ("GI_COLOR", ("i", "r"), True, None),
    ],
)
def test_a_models_term_is_used_if_it_is_known_which_colour_it_is(name, bands, guess, colour):
    psfs, middle = [GrowingPsf((name, 1.19 + 0.1 * k)) for k in range(len(bands))], np.zeros((1, 2))
    found = from_models(psfs, [(200, 300)] * len(bands), bands, guess=guess)
    assert (found is None) == (colour is None)
    if found:
        flux = np.full((1, 1, len(bands)), 1e4)
        flux[..., 0] *= 10 ** (0.4 * colour)
        (own,) = found.locus.colours(flux, np.ones((1, len(bands))), np.ones(1))
        for psf, trend in zip(psfs, found.trends, strict=True):
            given, true = psf.draw(middle), psf.at_colour(colour).draw(middle)
            assert abs(trend.applied(given, 1, own) - true).max() < 0.07 * abs(given - true).max()
