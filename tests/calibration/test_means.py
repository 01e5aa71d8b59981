import galsim
import numpy as np
import pytest

from egljax import InputError, InputWarning
from egljax.calibration.means import calibrated_terms, classical_terms

RESPONSE = np.array([[1.5, 0.2], [-0.1, 1.3]])


def catalog(g, count=200_000):
    """Shapes in opposite pairs, whose S/N rises when the shear is along them."""
    random = np.random.default_rng(1)
    e = random.normal(0, 0.3, (count // 2, 2))
    e, snr = np.concatenate([e, -e]), np.tile(np.linspace(5, 15, count // 2), 2)
    columns = {"cal_weight": np.tile(random.uniform(0.5, 1, count // 2), 2)}
    columns |= {"cal_ok": np.ones(count, bool), "cal_snr": snr + 10 * e @ g, "snr": -snr}
    for i in range(2):
        columns |= {f"cal_e{i + 1}": e[:, i] + RESPONSE[i] @ g, f"cal_snr_dg{i + 1}": 10 * e[:, i]}
        columns |= {f"cal_r{i + 1}{j + 1}": np.full(count, RESPONSE[i, j]) for j in range(2)}
    return columns | {"z": np.tile(random.uniform(0, 2, count // 2), 2)}


def mean(columns, selection=None):
    return calibrated_terms(columns, selection).solve()


def test_the_whole_response_matrix_is_inverted():
    np.testing.assert_allclose(mean(catalog([0.02, -0.01], 100))[0], [0.02, -0.01], rtol=1e-9)


def test_a_cut_is_corrected_and_a_mask_is_not():
    columns = catalog([0.02, -0.01])
    g, _ = mean(columns, lambda c: (c["snr"] > 10) & (c.z < 1))
    np.testing.assert_allclose(g, [0.02, -0.01], rtol=0.01)
    with pytest.warns(InputWarning, match="give a function"):
        g, _ = mean(columns, columns["cal_snr"] > 10)
    assert g[0] > 0.022


def test_errors_match_the_scatter_of_independent_samples():
    random, columns = np.random.default_rng(2), catalog([0.02, 0.0], 100_000)
    samples = random.integers(100_000, size=(400, 300))
    results = np.array(
        [mean({k: v[rows] for k, v in columns.items()}, lambda c: c.snr > 10) for rows in samples]
    )
    np.testing.assert_allclose(results[:, 0].std(0), results[:, 1].mean(0), rtol=0.12)


def test_rows_that_are_not_ok_count_for_nothing():
    columns = catalog([0.02, 0.0], 100)
    expected = mean({name: values[2:] for name, values in columns.items()})
    columns["cal_ok"][0], columns["cal_e1"][:2] = False, (99, np.nan)
    np.testing.assert_allclose(mean(columns), expected)


@pytest.mark.parametrize(
    ("name", "cut"),
    [("e1", lambda e: abs(e) < 0.5), ("weight", lambda w: w > 0.6), ("snr_dg2", lambda d: d < 4)],
)
def test_a_cut_with_no_response_is_refused(name, cut):
    with pytest.raises(InputError, match=f"cal_{name} depends on the shear"):
        mean(catalog([0.0, 0.0], 100), lambda c: cut(c[name]) & (c["snr"] > 6))


def test_such_a_cut_is_taken_if_it_drops_only_rows_of_no_weight():
    columns = catalog([0.02, 0.0], 100)
    columns["cal_weight"][::7] = 0
    found = mean(columns, lambda c: (c["weight"] > 0) & np.isfinite(c["e1"]))
    np.testing.assert_allclose(found[0], mean(columns)[0])


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        (lambda c: c["snr"] > 1e9, "no object"),
        (lambda c: c["colour"] > 0, "no column 'colour'"),
        (lambda c: c["snr"], "one boolean for each"),
        (np.ones(3, bool), "one boolean for each"),
        ("snr > 10", "one boolean for each"),
    ],
)
def test_a_wrong_selection_is_explained(selection, message):
    with pytest.raises(InputError, match=message):
        mean(catalog([0.0, 0.0], 100), selection)


def test_the_classical_estimator_recovers_the_shear_of_a_ring():
    angles = np.arange(16) * np.pi / 8
    ring = (galsim.Shear(e=0.7, beta=angle / 2 * galsim.radians) for angle in angles)
    sheared = (galsim.Shear(g1=0.01, g2=-0.02) + shape for shape in ring)
    e = np.array([(shape.e1, shape.e2) for shape in sheared])
    columns = {"e1": e[:, 0], "e2": e[:, 1], "ok": np.ones(16, bool)}
    columns |= dict.fromkeys(("e1_err", "e2_err"), np.zeros(16))
    np.testing.assert_allclose(classical_terms(columns, None).solve()[0], [0.01, -0.02], rtol=2e-3)
    # A noisy outlier is weighted down.
    columns = {k: np.append(v, v[0] if k in ("e1", "e2", "ok") else 30) for k, v in columns.items()}
    np.testing.assert_allclose(classical_terms(columns, None).solve()[0], [0.01, -0.02], rtol=4e-3)
