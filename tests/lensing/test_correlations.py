import galsim
import numpy as np
import pytest
import treecorr
from astropy import units
from scipy.ndimage import gaussian_filter

import egljax
from egljax import InputError, lensing
from egljax.experiments import null_rates
from egljax.experiments.mock_survey import MockSurvey
from tests.lensing.catalogs import noiseless

pytestmark = pytest.mark.filterwarnings("ignore:.where. used without")  # by GalSim
HALO = galsim.NFWHalo(mass=1e15, conc=4, redshift=0.3)
CENTER = (0.02, -55.0)


def halo_shear(u, v):
    g1, g2 = HALO.getShear((u, v), 1.0, reduced=False)
    return g1 + 1j * g2


def behind_the_halo(frame, shift=0j):
    """GalSim's shear, with u west and v north, on a field that straddles RA = 0."""
    u, v = np.random.default_rng(0).uniform(-400, 400, (2, 20_000))
    g = halo_shear(u - shift.real, v - shift.imag)
    if frame == "pixel":
        return noiseless(g, x=u / 0.2 + 2000, y=v / 0.2 + 3000)
    center = galsim.CelestialCoord(*(angle * galsim.degrees for angle in CENTER))
    ra, dec = np.degrees(center.deproject_rad(*np.radians([u / 3600, v / 3600])))
    return noiseless(g, ra=ra % 360, dec=dec)


@pytest.mark.parametrize(
    ("frame", "center", "arcsec"), [("sky", CENTER, 60), ("pixel", (2000, 3000), 0.2)]
)
def test_galsims_halo_is_recovered(frame, center, arcsec):
    rings = {"min_sep": 40 / arcsec, "max_sep": 380 / arcsec, "nbins": 12}
    found = lensing.tangential_shear(behind_the_halo(frame), center, **rings)
    radius = np.asarray(found["radius"]) * arcsec
    np.testing.assert_allclose(found["tangential"], -halo_shear(radius, 0 * radius).real, 4e-3)
    assert abs(found["cross"]).max() < 3e-4


def test_treecorr_finds_the_same_in_our_catalogue():
    table, rings = behind_the_halo("sky"), {"min_sep": 1, "max_sep": 6, "nbins": 3}
    pairs = treecorr.NGCorrelation(rings, sep_units="arcmin", brute=True, num_threads=1)
    lens = treecorr.Catalog(ra=CENTER[:1], dec=CENTER[1:], ra_units="deg", dec_units="deg")
    table["ra"], table["dec"] = (np.radians(table[name].data) * units.rad for name in ("ra", "dec"))
    pairs.process(lens, lensing.treecorr_catalog(table))
    ours = lensing.tangential_shear(table, CENTER, **rings)
    np.testing.assert_allclose(pairs.xi, ours["tangential"], 1e-4)


def test_the_response_of_the_cuts_is_in_the_shears():
    survey = MockSurvey(density=400, star_density=0.1)
    plus, minus = (survey.draw(0, lambda _, g=g: g)[0] for g in (0.02, -0.02))

    def slope(selection):
        catalogs = [lensing.treecorr_catalog(t, selection(t)) for t in (plus, minus)]
        return -np.diff([np.average(c.g1, weights=c.w) for c in catalogs])[0] / 0.04

    assert slope(lambda _: "size > 1.5") == pytest.approx(1, abs=0.02)
    with pytest.warns(egljax.InputWarning, match="a mask"):
        assert slope(lambda table: np.asarray(table["cal_size"] > 1.5)) > 1.1
    found = lensing.treecorr_catalog(plus, "size > 1.5")
    means = np.average([found.g1, found.g2], 1, found.w)
    np.testing.assert_allclose(means, egljax.mean_shear(plus, "size > 1.5")[0], 1e-9)


@pytest.mark.parametrize("pulls", [null_rates.profile_pulls, null_rates.xi_pulls])
def test_a_noisy_profile_and_xi_plus_are_recovered_within_their_errors(pulls):
    amplitudes, misses = zip(*map(pulls, range(3)), strict=True)
    # One survey gives an amplitude to 5% and to 8%.
    assert np.mean(amplitudes) == pytest.approx(1, abs=0.14)
    assert 0.3 < np.sqrt(np.mean(np.square(misses))) < 1.4


@pytest.mark.parametrize("frame", ["sky", "pixel"])
def test_the_mass_map_is_the_halos_convergence(frame):
    arcsec, shift = 60 if frame == "sky" else 0.2, 90 - 50j
    found = lensing.mass_map(behind_the_halo(frame, shift), smoothing=20 / arcsec)
    origin = found.offsets(*(CENTER if frame == "sky" else (2000, 3000)))
    u, v = (
        (low + (high - low) * (np.arange(count) + 0.5) / count - zero) * arcsec
        for (low, high), count, zero in zip(
            np.reshape(found.extent, (2, 2)), found.e.shape[::-1], origin, strict=True
        )
    )
    du, dv = np.meshgrid(u - shift.real, v - shift.imag)
    kappa = HALO.getConvergence((du.ravel(), dv.ravel()), 1.0).reshape(du.shape)
    true, inner = gaussian_filter(kappa, 20 / np.diff(u)[0]), np.hypot(du, dv) < 200
    assert np.std((found.e - true)[inner]) < 0.015 * true.max()
    assert np.std(found.b[inner]) < 0.015 * true.max()


def test_the_noise_of_the_map_is_as_stated():
    found = lensing.mass_map(MockSurvey(tiles_across=4).draw(0)[0], smoothing=0.6)
    for modes in (found.e, found.b):
        assert np.nanstd(modes / found.noise) == pytest.approx(1, abs=0.08)


def test_what_has_no_common_frame_is_refused():
    table = behind_the_halo("pixel")
    table["tile"] = np.arange(len(table)) % 2
    with pytest.raises(InputError, match="share no frame"):
        lensing.treecorr_catalog(table)
    assert lensing.treecorr_catalog(table, "tile == 1").nobj == len(table) / 2
    table.remove_column("cal_e1")
    with pytest.raises(InputError, match="no shear responses"):
        lensing.treecorr_catalog(table)


def test_rings_of_bright_galaxies_about_a_strong_lens_are_exact():
    radii, shears, psf = (300, 520, 900), (0.47, 0.19, 0.023), galsim.Moffat(3, fwhm=3.6)
    image = galsim.ImageF(2000, 2000, scale=1)
    for radius, g in zip(radii, shears, strict=True):
        for turn in range(18):
            angle = turn * 20 * galsim.degrees
            disc = galsim.Exponential(half_light_radius=2.1, flux=1e6)
            lensed = disc.shear(g=0.17, beta=turn * 10 * galsim.degrees).shear(g1=-g).rotate(angle)
            place = galsim.PositionD(
                1000.3 + radius * np.cos(angle), 999.6 + radius * np.sin(angle)
            )
            stamp = galsim.Convolve(lensed, psf).drawImage(nx=96, ny=96, scale=1, center=place)
            image[stamp.bounds] += stamp
    rows = egljax.calibrate_image(image.array, 1.0, psf=psf.drawImage(nx=63, ny=63, scale=1).array)
    found = lensing.tangential_shear(rows, (999.3, 998.6), min_sep=220, max_sep=1200, nbins=3)
    np.testing.assert_allclose(found["tangential"], shears, rtol=3e-4)
    assert abs(found["cross"]).max() < 1e-4
