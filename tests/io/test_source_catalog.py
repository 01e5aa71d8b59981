import bz2
import gzip
import lzma
import tempfile

import galsim
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.coordinates import Angle, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

from egljax import InputError, InputWarning
from egljax.io.tables.catalog_writer import write_catalog
from egljax.io.tables.source_catalog import read_sources
from egljax.io.tables.table_reader import read_table
from egljax.io.tables.text_values import sexagesimal_degrees

pytestmark = pytest.mark.filterwarnings("error::egljax.InputWarning")

CLEAN = "id,x,y\n7,1236.5,20.25\n8,-3.5,40\n"
XY = [[1236.5, 20.25], [-3.5, 40]]
SEXTRACTOR = """\
#   1 NUMBER          Running object number
#   2 FLUX_APER       Flux vector within fixed circular aperture(s)   [count]
#   4 X_IMAGE         Object position along x                         [pixel]
#   5 Y_IMAGE         Object position along y                         [pixel]
#   6 A_IMAGE         Profile RMS along major axis                    [pixel]
#   7 B_IMAGE         Profile RMS along minor axis                    [pixel]
#   8 THETA_IMAGE     Position angle (CCW/x)                          [deg]
   7  1.5 2.5  1237.5  21.25  4.0  1.0  30.0
   8  3.5 4.5    -2.5  41.00  0.0  0.0   0.0
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        path = tmp_path / "catalog.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sources(path, **keywords)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("-", "−"),
        CLEAN.replace("-", "−").encode("utf-16-le"),
        CLEAN.replace(",", "\0\0,") + "\x1a",
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        SEXTRACTOR,
        SEXTRACTOR.encode("utf-16"),
        "sep=;\nID;X;Y\n7;1236,5;20,25\n;;\n8;-3,5;40\n",
        "id;x;y\n7;1.236,5;20,25\n8;-3,5;40\n",
        "id\tx\ty\n7\t1\xa0236,5\t20,25\n8\t-3,5\t40\n",
        'id,x,y,\n"7","1,236.5","20.25",\n"8","(3.5)","40",\n',
        'id,x,y\n7,"1236,5","20,25"\n8,"-3,5",40\n',
        "The x y positions, second try\nExported,2024-01-02\n\n" + CLEAN,
        "# id x y\n# x and y count from zero\n7 1236.5 20.25\n# 9 1 1\n8 -3.5 40  # faint\n",
        "id  x (pixel)  y (pixel)\n--  ---  ---\n7\t1236.5 20.25\n8   -3.5   40\n",
        "id,x,y\n,pix,pix\n7,1236.5,20.25\nid,x,y\n8,-3.5,40\n",
        'note,y_px,X_px,Id\n"two\nlines, quoted",20.25,1236.5,7.0\n,40,-3.5,8.0\n',
        "Number,X Image,Y Image\n7,1237.5,21.25\n8,-2.5,41\n",
    ],
)
def test_a_file_reads_like_the_clean_one(read, content):
    sources = read(content)
    assert sources.ids.tolist() == [7, 8]
    assert sources.xy.tolist() == XY
    assert sources.radec is None


def test_a_legacy_code_page_is_named_and_can_be_given(read):
    content = "name,x,y\nЗвезда,1,2\n".encode("cp1251")
    with pytest.warns(InputWarning, match=r"not UTF-8.*--encoding"):
        assert read(content).xy.tolist() == [[1, 2]]
    assert read(content, encoding="cp1251").ids.tolist() == ["Звезда"]
    with pytest.warns(InputWarning):
        assert read("name,x,y\nCafé,1,2\n".encode("cp1252")).ids.tolist() == ["Café"]


def test_unpacking_leaves_no_copy(read, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert read(bz2.compress(CLEAN.encode())).xy.tolist() == XY
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('x,y\n"1,200",3.5\n"14,250",5\n', [1200, 14250]),
        ("x\ty\n123,456\t3,5\n14,250\t5\n", [123.456, 14.25]),
        ("x;y\n123,456;3\n14,250;5\n", [123.456, 14.25]),
        ("x;y\n123.456;3\n14.250;5\n", [123.456, 14.25]),
        ("x;y\n1.200;3\n14;5\n", [1200, 14]),
    ],
)
def test_the_rest_of_a_file_tells_its_decimal_mark(read, content, expected):
    assert read(content).xy[:, 0].tolist() == expected


@pytest.mark.parametrize(
    "content", ['x,y\n"1,200",3\n14,5\n', "x\ty\n1,200\t3\n14,250\t5\n", "x;y\n1.200;3,5\n"]
)
def test_an_ambiguous_position_is_refused(read, content):
    with pytest.raises(InputError, match=r"column x: '1.200' in data row 1 could be"):
        read(content)


def test_another_ambiguous_column_stays_text(read):
    with pytest.warns(InputWarning, match=r"column flux: .* could be 1200 or 1\.2.* kept as text"):
        sources = read('x,y,flux\n1,2,"1,200"\n', keep="flux")
    assert sources.xy.tolist() == [[1, 2]] and sources.extra["flux"].tolist() == ["1,200"]


@pytest.mark.parametrize(
    "ids",
    [
        [2**53 + 1, -(2**63)],
        [2**64 - 1, 3],
        ["007", "8"],
        ["1e5", "1.10"],
        ["1" * 30, "2"],
        ["NA", ""],
        ["#1", "#2"],
    ],
)
def test_ids_pass_through_exactly(read, ids):
    assert read(f"id,x,y\n{ids[0]},1,2\n{ids[1]},3,4\n").ids.tolist() == ids


def test_rows_without_a_position_stay(read):
    with pytest.warns(InputWarning, match=r"data row [24] has no usable"):
        sources = read("id,x,y\n1,1,2\n2,,2\n3,#N/A,2\n4,5\n5,inf,1\n6,3,4\n")
    assert sources.ids.tolist() == [1, 2, 3, 4, 5, 6]
    assert np.isnan(sources.xy[1:5]).all()
    assert sources[[0, 5]].xy.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "content",
    [
        "RA,Dec\n187.5,-0.5\n",
        "R.A. (J2000);Dec. (J2000)\n12:30:00,0;-00:30:00,0\n",
        "RAJ2000,DEJ2000\n12h30m00s,−0°30′00″\n",
        "ra dec\n12 30 00 -00 30 00\n",
        "ra,dec\n187d30m,-0.5°\n",
        "ra [h],dec [arcmin]\n12.5,-30\n",
        f"ra,dec\nrad,rad\n{np.radians(187.5)},{np.radians(-0.5)}\n",
        "ALPHA_J2000,DELTA_J2000\n-172.5,-0.5\n",
    ],
)
def test_sky_positions(read, content):
    np.testing.assert_allclose(read(content).radec, [[187.5, -0.5]], rtol=1e-14)


def test_impossible_sky_positions_are_missing(read):
    with pytest.warns(InputWarning):
        sources = read("ra,dec\n-999,0\n10,91\n25:00:00,0\n1:61:00,0\n10,20\n")
    assert np.isnan(sources.radec).all(-1).tolist() == [True] * 4 + [False]


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.floats(-90, 90), st.sampled_from([":", " ", "fromunit"]), st.booleans())
def test_sexagesimal_angles_agree_with_astropy(degrees, separator, hours):
    text = Angle(degrees, "deg").to_string("hour" if hours else "deg", sep=separator, precision=5)
    assert sexagesimal_degrees(str(text), hours=hours) == pytest.approx(degrees, abs=1e-7)


def test_sextractors_ellipse_is_the_guess(read):
    shear = galsim.Shear(q=0.25, beta=30 * galsim.degrees)
    shape = read(SEXTRACTOR).shape
    np.testing.assert_allclose(shape[0], [2, shear.e1, shear.e2])
    assert np.isnan(shape[1]).all()


def test_the_des_ldac_catalogue(data_dir):
    path = data_dir / "des" / "DECam_00241238_01_cat.fits"
    stored = fits.getdata(path, "LDAC_OBJECTS")
    sources = read_sources(path, keep=["flux_aper", "MAG_AUTO"])
    assert len(sources) == 950
    np.testing.assert_array_equal(sources.ids, stored["NUMBER"])
    np.testing.assert_array_equal(sources.xy[:, 1] + 1, stored["Y_IMAGE"])
    np.testing.assert_array_equal(sources.radec[:, 0], stored["ALPHA_J2000"] % 360)
    np.testing.assert_array_equal(sources.extra["FLUX_APER"], stored["FLUX_APER"])
    # SExtractor's axes and angle must give the ellipse of its own second moments.
    moments = Table(stored)["X_IMAGE", "Y_IMAGE", "X2_IMAGE", "Y2_IMAGE", "XY_IMAGE"]
    np.testing.assert_allclose(sources.shape, read_sources(moments).shape, atol=1e-4, rtol=1e-4)


def test_an_ldac_mosaic_has_a_chip_for_each_row(tmp_path):
    hdus = [fits.PrimaryHDU()]
    for rows in (2, 0, 1):
        objects = Table({"X_IMAGE": np.full(rows, 5.0), "Y_IMAGE": np.full(rows, 6.0)})
        hdus.append(fits.BinTableHDU(Table({"Field Header Card": ["END"]}), name="LDAC_IMHEAD"))
        hdus.append(fits.BinTableHDU(objects, name="LDAC_OBJECTS"))
    fits.HDUList(hdus).writeto(tmp_path / "mosaic.cat")
    assert read_sources(tmp_path / "mosaic.cat").chip.tolist() == [0, 0, 2]
    assert read_sources(f"{tmp_path}/mosaic.cat[6]").xy.tolist() == [[4, 5]]


def test_an_ascii_mosaic_is_split_where_the_numbers_restart(read):
    with pytest.warns(InputWarning, match="NUMBER starts at 1 2 times"):
        sources = read("# 1 NUMBER\n# 2 X_IMAGE\n# 3 Y_IMAGE\n1 5 5\n2 6 6\n1 7 7\n")
    assert sources.chip.tolist() == [0, 0, 1]


def test_parquet_ids_with_gaps_are_not_rounded(tmp_path):
    columns = {"id": [2**60 + 1, None], "x": [1.0, None], "y": [2.0, 3.0], "band": ["r", None]}
    pq.write_table(pa.table(columns), tmp_path / "c.parquet")
    with pytest.warns(InputWarning, match="row 2"):
        sources = read_sources(tmp_path / "c.parquet", keep="all")
    assert sources.ids.tolist() == [str(2**60 + 1), ""]
    assert sources.extra["band"].tolist() == ["r", None]
    assert np.isnan(sources.xy[1]).all()


def test_chosen_columns(read):
    content = "A title\ntag,id,east,north,z\n01,5,1.5,2.5,0.3\n"
    sources = read(content, position_columns=("EAST", "north"), id_column="tag", keep=["Z"])
    assert (sources.ids.tolist(), sources.xy.tolist()) == (["01"], [[1.5, 2.5]])
    assert sources.extra["z"].tolist() == [0.3]
    sources = read("RA_gal,DEC_gal\n1,2\n", position_columns=("ra_gal", "dec_gal"))
    assert (sources.xy, sources.radec.tolist()) == (None, [[1, 2]])


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        ("", {}, "is empty"),
        ("10 20\n30 40\n", {}, "no header row that names x and y, or ra and dec"),
        ("x,y\n1,5,2,5\n", {}, "line 2 has 4 values but the header has 2"),
        ('x,y,note\n1,2,"open\n3,4,b\n', {}, "line 2: a quotation mark is never closed"),
        (b"PK\x03\x04" + bytes(20), {}, "save the table as CSV"),
        ("QueryResult\n\nid\tra\tdec\n--\n1\t2\t3\n", {}, "Skycat"),
        (b"PAR1" + bytes(20), {}, "damaged Parquet"),
        (bytes(range(256)), {}, "not a catalogue"),
        (SEXTRACTOR[:-12], {}, "cannot be read as a SExtractor catalogue"),
        (CLEAN, {"keep": ["mag"]}, "no column 'mag'; it has id, x, y"),
        (CLEAN, {"encoding": "klingon"}, "no text encoding called"),
    ],
)
def test_what_cannot_be_read_gets_one_line(read, content, keywords, message):
    with pytest.raises(InputError, match=message) as caught:
        read(content, **keywords)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_an_id_may_begin_with_a_hash(read, separator):
    rows = ["id,x,y", "#1,1,2", "# a comment", "G2,3,4", "#comment,on,it", "# 9,1,1", "#3,5,6"]
    with pytest.warns(InputWarning, match="2 of its rows begin with '#', such as '#1'"):
        sources = read("\n".join(rows).replace(",", separator))
    assert sources.ids.tolist() == ["#1", "G2", "#3"] and sources.xy[:, 0].tolist() == [1, 3, 5]


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_so_may_it_in_ecsv(tmp_path, delimiter):
    path = tmp_path / "a.ecsv"
    Table({"id": ["#1", "b", "#3"], "x": [1, 3, 5], "y": [0] * 3}).write(path, delimiter=delimiter)
    path.write_text(f"{path.read_text()}# a last comment here\n")
    assert read_sources(path).ids.tolist() == ["#1", "b", "#3"]


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv", "parquet"])
def test_kept_columns_of_any_kind_can_be_written(tmp_path, suffix):
    place = SkyCoord([150.0, 151.0], [2.0, -3.0], unit="deg")
    columns = {
        "place": place.galactic,
        "when": Time([60000.5, 60001.0], format="mjd"),
        "speed": [1.5, 2.5] * units.km / units.s,
        "site": EarthLocation([1.0, 2.0], [3.0, 4.0], [5.0, 6.0], unit="m"),
        "lists": np.array([[1, 2], [3]], object),
        "small": np.int8([-5, 7]),
        "pair": np.array([(1, 2.5), (3, 4.5)], "i4,f8"),
    }
    sources = read_sources(QTable(columns), keep="all")
    np.testing.assert_allclose(sources.radec, [[150, 2], [151, -3]])
    kept = sources.extra
    kept["x"] = kept["y"] = 0
    write_catalog(kept, path := tmp_path / f"a.{suffix}")
    found = read_table(path)
    np.testing.assert_allclose(found["place_dec"], [2, -3])
    assert found["speed"].unit == "km/s" and found["when"][0] == "2023-02-25T12:00:00.000"
    firsts = [found[name][0] for name in ("site_y", "lists", "small", "pair_f1")]
    assert firsts == [3, "[1, 2]", -5, 2.5]


@pytest.mark.parametrize(
    ("names", "true", "false"),
    [
        ("Id;X;Y;Cal E1;Cal Ok;Cal Band Flux 0", "WAHR", "FALSCH"),
        ("ID;X;Y;CAL-E1;CAL-OK;CAL_BAND_FLUX_0", "VRAI", "FAUX"),
        ("id;x;y;calE1;calOk;cal band flux 0", "yes", ""),
        ("id;x;y;cal_e1;cal_ok;cal_band_flux_0", "1", "0"),
    ],
)
def test_our_catalogue_survives_retyping(tmp_path, names, true, false):
    path = tmp_path / "a.csv"
    path.write_text(f"{names};My Note\n1;2;3;0,25;{true};5;a\n2;4;5;-0,5;{false};6;b\n")
    table = read_table(path)
    assert table.colnames == ["id", "x", "y", "cal_e1", "cal_ok", "cal_band_flux_0", "My Note"]
    assert table["cal_ok"].tolist() == [True, False] and table["cal_e1"].tolist() == [0.25, -0.5]
    path.write_text(f"{names}\n1;2;3;0,25;maybe;5\n")
    with pytest.raises(InputError, match="cal_ok holds 'maybe'"):
        read_table(path)


def test_anothers_catalogue_keeps_its_names(read):
    assert read("ID,X,Y,Flux\n1,2,3,4\n", keep="all").extra.colnames == ["ID", "X", "Y", "Flux"]


def test_our_catalogue_after_someone_typed_in_it(tmp_path):
    path = tmp_path / "a.csv"
    text = "x,y,cal_e1,cal_ok,egljax\n1,2,0.25,True,AREA=1.5 look again\n3,4,{},True,EGLFMT=1\n"
    path.write_text(text.format("n/a"))
    table = read_table(path)
    assert table.meta == {"AREA": 1.5, "EGLFMT": 1}
    np.testing.assert_array_equal(table["cal_e1"], [0.25, np.nan])
    path.write_text(text.format("about 0.3"))
    with pytest.raises(InputError, match=r"cal_e1 holds 'about 0\.3' in data row 2"):
        read_table(path)


def test_ecsv_with_a_no_break_space_between_its_names(tmp_path):
    Table(rows=XY, names=["x", "y"]).write(path := tmp_path / "a.ecsv")
    path.write_text(path.read_text().replace("\nx y", "\nx\xa0y"), "utf-8")
    np.testing.assert_array_equal(read_sources(path).xy, XY)
