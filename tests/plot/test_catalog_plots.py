import re
from html.parser import HTMLParser

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.quiver import Quiver

from egljax import Flag, InputError, plot


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.parametrize("meta", [{}, {"FRAME": "sky"}, {"COMMAND": "fit"}])
def test_whiskers_lie_along_the_major_axes(catalog, meta):
    table = Table(catalog[:3], meta=meta)
    table.meta = meta
    table["e1"], table["e2"] = [0.5, 0, -0.25], [0, 0.5, 0]
    (sticks,) = plot.whiskers(table).findobj(Quiver)
    assert sticks.angles == "uv"  # angles on the page, whichever way the axes run
    np.testing.assert_allclose(np.degrees(np.arctan2(sticks.V, sticks.U)), [0, 45, 90], atol=1e-9)
    np.testing.assert_allclose(np.hypot(sticks.U, sticks.V), [0.5, 0.5, 0.25])


def test_the_sky_is_drawn_west_to_the_right_across_ra_zero(catalog):
    figure = plot.whiskers(catalog)
    (sticks,) = figure.findobj(Quiver)
    assert figure.axes[0].xaxis_inverted() and np.ptp(sticks.X) < 0.3


def test_the_leakage_is_recovered_without_the_stars(catalog):
    catalog["star"] = np.arange(len(catalog)) % 4 == 0
    catalog["e1"][catalog["star"]] = catalog["psf_e1"][catalog["star"]]
    for label in legend(plot.psf_leakage(catalog)):
        slope, error = map(float, re.findall(r"[\d.]{4,}", label))
        assert abs(slope - 0.1) < 3 * error < 0.04


def test_flags_are_counted(catalog):
    (ax,) = plot.flag_counts(catalog).axes
    names = [label.get_text() for label in ax.get_yticklabels()]
    counts = dict(zip(names, (bar.get_width() for bar in ax.patches), strict=True))
    assert counts == {"no flag": 3520, "Edge": 400, "FrozeShear": 80}


def test_magnitudes_use_the_zero_point(catalog):
    points = plot.size_magnitude(catalog[:1]).axes[0].collections[0].get_offsets()
    expected = [30 - 2.5 * np.log10(catalog["flux"][0]), catalog["observed_sigma"][0]]
    np.testing.assert_allclose(points, [expected])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [0, 3])
def test_a_catalogue_with_no_valid_shape_says_so(catalog, rows, tmp_path):
    table = catalog[:rows]
    table["flags"], table["e1"], table["flux"] = (
        np.full(rows, v) for v in (Flag.NoSource, np.nan, np.nan)
    )
    figure = plot.catalog(table)
    plot.save(figure, tmp_path / "empty.svg")
    assert figure.axes[0].texts[0].get_text() == "No valid shape"


def test_another_kind_of_table_is_refused():
    with pytest.raises(InputError, match="not a catalogue of egljax"):
        plot.catalog(Table({"x": [1.0], "y": [2.0]}))


def test_the_report_is_self_contained_and_keeps_text_as_text(catalog, stars, tmp_path):
    catalog.meta["IMAGE"] = name = "<script>a & b</script>.fits"
    plot.report(catalog, tmp_path / "page.html", psf_stars=stars, title=name)
    tags, links, texts = [], [], []
    parser = HTMLParser()
    parser.handle_data = texts.append
    parser.handle_starttag = lambda tag, attributes: (
        tags.append(tag),
        links.extend(value for key, value in attributes if key in ("src", "href")),
    )
    parser.feed((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert tags.count("img") == 5 and "script" not in tags
    assert all(link.startswith("data:") for link in links)
    assert texts.count(name) == 3 and Flag.FrozeShear.advice in texts


def test_stars_are_neither_galaxies_nor_failures(catalog, tmp_path):
    catalog["observed_sigma"], catalog["star"] = 0.8, False
    # Most stars are not PSF stars, and deconvolving them finds no shape.
    catalog["observed_sigma"][:1000], catalog["star"][:100] = 0.41, True
    catalog["flags"][:500] = Flag.DidNotConverge
    points = {dots.get_label(): dots for dots in plot.size_magnitude(catalog).axes[0].collections}
    counts = {label: len(dots.get_offsets()) for label, dots in points.items()}
    assert counts == {"galaxy": 2940, "no shape": 60, "star-like": 1000}
    red, green, _, _ = points["star-like"].get_facecolor()[0]
    assert green > red
    (ax,) = plot.flag_counts(catalog).axes
    assert "DidNotConverge" not in [label.get_text() for label in ax.get_yticklabels()]
    plot.report(catalog, tmp_path / "page.html")
    assert "valid shape: <b>2,940</b>" in (tmp_path / "page.html").read_text("utf-8")


def test_a_catalogue_with_no_fit_shows_its_weighted_calibrated_shapes():
    table = Table(
        {"x": [0.0, 1, 2], "y": [0.0, 1, 2], "cal_e1": [0.2, 0.2, 9], "cal_e2": [0.0] * 3}
    )
    table["cal_weight"], table["cal_ok"] = [1.0, 3, 0], [True, True, False]
    table["cal_flags"] = [0, 0, int(Flag.Uncalibrated)]
    (sticks,) = plot.whiskers(table).findobj(Quiver)
    np.testing.assert_allclose(sticks.U, [0.1, 0.3])
    assert legend(plot.flag_counts(table)) == ["shape lost"] and "e1" not in table.colnames
