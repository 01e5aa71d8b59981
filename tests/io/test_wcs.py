import pickle

import galsim
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

from egljax import InputWarning
from egljax.io.wcs import project, read_wcs

SHAPE = (400, 300)
POINTS = np.random.default_rng(1).uniform(0, 1, (20, 2)) * SHAPE[::-1]
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 4e-5, "A_1_1": -2e-5, "B_0_2": 5e-5}
PV = {"PV1_0": 1e-3, "PV1_1": 1.01, "PV1_4": 0.5, "PV2_1": 0.99, "PV2_2": 0.01, "PV2_7": 20.0}
PV |= {"PV1_8": -10.0}
FIRST_ORDER_PV = {"PV1_0": 1e-3, "PV1_1": 1.01, "PV2_1": 0.99, "PV2_2": 0.01}


def header(code="TAN", **cards):
    plain = {"CTYPE1": f"RA---{code}", "CTYPE2": f"DEC--{code}", "CRVAL1": 30.0, "CRVAL2": 40.0}
    plain |= {"CRPIX1": 140.0, "CRPIX2": 210.0}
    plain |= {"CD1_1": -7e-5, "CD1_2": 2e-5, "CD2_1": 1.5e-5, "CD2_2": 7.2e-5}
    return fits.Header(plain | cards)


def apart(first, second):
    return np.abs(project(first, second)).max()


HEADERS = {
    "tan": header(),
    "other parity": header(CD1_1=7e-5, CD2_1=-1.5e-5),
    "swapped axes": header(CTYPE1="DEC--TAN", CTYPE2="RA---TAN"),
    "sip": header("TAN-SIP", **SIP),
    "tpv": header("TPV", **PV),
    "through zero": header(CRVAL1=0.0),
    "around the pole": header(CRVAL2=-89.999),
}


@pytest.mark.parametrize("case", HEADERS)
def test_agrees_with_galsims_own_implementation(case):
    ours = read_wcs(HEADERS[case], SHAPE, "image")
    theirs = galsim.GSFitsWCS(header=HEADERS[case])
    radec = ours.to_sky(POINTS)
    assert apart(radec, np.transpose(theirs.toWorld(*(POINTS.T + 1), units="deg"))) < 1e-6
    assert ((radec[:, 0] >= 0) & (radec[:, 0] < 360)).all()
    np.testing.assert_allclose(ours.to_pixel(radec), POINTS, atol=1e-5)
    expected = [theirs.jacobian(galsim.PositionD(*xy)).getMatrix() for xy in POINTS + 1]
    # GalSim differences ra and dec themselves, which is rough near the pole.
    tolerance = 5e-4 if case == "around the pole" else 2e-6
    np.testing.assert_allclose(ours.jacobian(POINTS), expected, atol=tolerance)


def test_the_pole_itself_has_a_jacobian():
    ours = read_wcs(header(CRVAL2=90.0), SHAPE, "image")
    area = np.linalg.det(ours.jacobian(np.array([[139.0, 209.0]])))
    assert area == pytest.approx((7e-5 * 7.2e-5 + 2e-5 * 1.5e-5) * 3600**2)


@pytest.mark.parametrize("terms", [PV, FIRST_ORDER_PV])
def test_scamps_old_tan_is_tpv(terms):
    old, new = (read_wcs(header(code, **terms), SHAPE, "image") for code in ("TAN", "TPV"))
    assert apart(old.to_sky(POINTS), new.to_sky(POINTS)) == 0


def test_distant_points_never_fold_onto_the_image():
    ours = read_wcs(header("TPV", PV1_1=1.0, PV2_1=1.0, PV1_7=-50.0), SHAPE, "image")
    # The cubic returns to zero at ξ = ±0.141°.
    far = np.array([[30.185, 40.0], [29.815, 40.0], [210.0, -40.0], [np.nan, np.nan]])
    assert np.isnan(ours.to_pixel(far)).all()


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, "galactic"),
        ({"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"}, "barycentricmeanecliptic"),
        ({"RADESYS": "FK4", "EQUINOX": 1950.0}, "fk4"),
    ],
)
def test_other_frames_become_icrs(cards, frame):
    ours = read_wcs(header(**cards), SHAPE, "image")
    expected = SkyCoord(30, 40, unit="deg", frame=frame).icrs
    reference = ours.to_sky(np.array([[139.0, 209.0]]))
    assert apart(reference, np.array([[expected.ra.deg, expected.dec.deg]])) < 1e-6


@pytest.mark.parametrize(
    ("bad", "named"),
    [
        (header("TAN-XYZ"), "XYZ"),
        (header("TAN-SIP"), "SIP"),
        (header("ZPX"), "ZPX"),
        (header("QQQ"), "QQQ"),
        (header(CPDIS1="Lookup", CPDIS2="Lookup"), "Lookup"),
        (header(CQDIS1="Spline"), "Spline"),
        (header(D2IMDIS1="Lookup"), "D2IM"),
        (header(NDRIZIM=4, **SIP), "drizzled"),
    ],
)
def test_a_distortion_that_is_not_applied_is_named(bad, named):
    with pytest.warns(InputWarning, match=f"image: .*{named}"):
        ours = read_wcs(bad, SHAPE, "image")
    assert apart(ours.to_sky(POINTS), read_wcs(header(), SHAPE, "image").to_sky(POINTS)) < 1e-6


def test_lookup_tables_are_applied_and_survive_pickling():
    distorted = WCS(header())
    table = np.full((4, 4), 1.5, np.float32)
    distorted.cpdis1 = distorted.cpdis2 = DistortionLookupTable(table, (1, 1), (1, 1), (150, 150))
    hdus = distorted.to_fits()
    ours = pickle.loads(pickle.dumps(read_wcs(hdus[0].header, SHAPE, "image", hdus)))
    assert apart(ours.to_sky(POINTS), WCS(header()).all_pix2world(POINTS + 1.5, 0)) < 1e-5


def test_no_celestial_axes_is_no_wcs():
    assert read_wcs(fits.Header(), SHAPE, "image") is None
    assert read_wcs(header(CTYPE1="LINEAR", CTYPE2="LINEAR"), SHAPE, "image") is None
    with pytest.warns(InputWarning, match="no pixel scale"):
        assert read_wcs(fits.Header({"CTYPE1": "RA---TAN"}), SHAPE, "image") is None


def plate(**changes):
    """The cards of a Digitized Sky Survey cutout, with a cubic term."""
    cards = {"PLTRAH": 14, "PLTRAM": 37, "PLTRAS": 46.9, "PLTDECSN": "-", "PLTDECD": 60}
    cards |= {"PLTDECM": 12, "PLTDECS": 59.3, "PLTSCALE": 67.2, "EQUINOX": 2000.0}
    cards |= {"XPIXELSZ": 25.28, "YPIXELSZ": 25.28, "CNPIX1": 8860, "CNPIX2": 1708}
    cards |= {f"PPO{n}": {3: 176719.8, 6: 177134.2}.get(n, 0.0) for n in range(1, 7)}
    terms = {1: 67.22, 2: -0.13, 3: -290.7, 8: 2.2e-6}
    cards |= {f"AMD{axis}{n}": terms.get(n, 0.0) for axis in "XY" for n in range(1, 21)}
    return fits.Header(cards | changes)


def test_a_plate_solution_follows_its_closed_form():
    ours = pickle.loads(pickle.dumps(read_wcs(plate(), SHAPE, "image")))
    x = (176719.8 - 25.28 * (POINTS[:, 0] + 8860 + 0.5)) / 1000
    y = (25.28 * (POINTS[:, 1] + 1708 + 0.5) - 177134.2) / 1000
    east, north = (67.22 * u - 0.13 * v - 290.7 + 2.2e-6 * u**3 for u, v in ((x, y), (y, x)))
    center = SkyCoord("14h37m46.9s", "-60d12m59.3s")
    found = project(ours.to_sky(POINTS), np.array([[center.ra.deg, center.dec.deg]]))
    np.testing.assert_allclose(found, np.transpose([-east, north]), atol=1e-3)
    np.testing.assert_allclose(ours.to_pixel(ours.to_sky(POINTS)), POINTS, atol=1e-5)
    assert ours.projection == "a plate solution"


def test_a_plate_solution_yields_to_a_wcs_that_was_changed_since():
    both = read_wcs(fits.Header({**plate(), **header()}), SHAPE, "image")
    assert apart(both.to_sky(POINTS), read_wcs(header(), SHAPE, "image").to_sky(POINTS)) == 0
    broken = plate()
    del broken["XPIXELSZ"]
    with pytest.warns(InputWarning, match="plate solution is incomplete"):
        assert read_wcs(broken, SHAPE, "image") is None


def test_an_alternate_wcs_serves_where_the_first_is_not_celestial():
    cards = {f"{key}B": value for key, value in header().items()}
    cards |= {"CTYPE1": "LINEAR", "CTYPE2": "LINEAR", "CRVAL1": 7.0, "CDELT1": 2.0}
    ours = read_wcs(fits.Header(cards), SHAPE, "image")
    assert apart(ours.to_sky(POINTS), WCS(header()).all_pix2world(POINTS, 0)) < 1e-6
