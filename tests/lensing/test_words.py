import numpy as np
import pytest

from egljax import InputError
from egljax.experiments.mock_survey import MockSurvey
from egljax.lensing.cuts import Cut
from egljax.lensing.mean_shear import shear_in_words
from egljax.lensing.verdicts import with_error

COLUMNS = {
    "a": np.array([1.0, 2, 3, np.nan]),
    "b": np.array([3, 1, -3, 0]),
    "c": np.array([*"grgi"]),
}


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1 < a <= 3", [1, 2]),
        (" a - b > 0 and not b == 1", [2]),
        ("(a > 2) | (b > 2)", [0, 2]),
        ("abs(b) / 3 >= 1 or c == 'i'", [0, 2, 3]),
        ("b < -1e-3", [2]),
    ],
)
def test_a_cut_is_read(text, rows):
    assert np.flatnonzero(Cut(text)(COLUMNS)).tolist() == rows


@pytest.mark.parametrize(
    "text", ["", "a >", "a = 1", "a > 1 & b > 1", "a.real > 1", "print(a)", "c > 1", "a**2 > 1"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="cannot read the cut"):
        Cut(text)(COLUMNS)


def test_a_mean_shear_is_quoted_only_if_it_means_something():
    catalog = MockSurvey().draw(0)[0]
    assert "g1 = " in shear_in_words(catalog)
    assert "too few" in shear_in_words(catalog[:1])
    stars = catalog[:200].copy()
    for name in ("cal_r11", "cal_r22"):
        stars[name] = stars["cal_r12"]
    assert "g1" not in shear_in_words(stars) and "too like stars" in shear_in_words(stars)
    assert "says nothing of a weak shear" in shear_in_words(catalog[:6])
    catalog["cal_e2"] += 2
    assert "too large for weak lensing" in shear_in_words(catalog)


def test_values_are_given_to_their_errors():
    assert with_error(0.012345, 0.00456) == "+0.0123 ± 0.0046"
    assert with_error(-1.234e-6, 4.5e-8) == "(-1.234 ± 0.045)e-6"
