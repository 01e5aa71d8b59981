import numpy as np
import pytest

from egljax.experiments.means import Estimate
from egljax.experiments.paper.claims import Claim, about, within
from egljax.experiments.paper.results import average, contour, largest, power_of_noise, slope
from egljax.experiments.paper.rings import recommended


def convergence(failed, fits=20_000):
    return [{"nu": nu, "fits": fits, "converged": 1 - failed(nu)} for nu in (5, 10, 20, 40)]


def test_the_contour_is_where_the_worst_shape_crosses_one_per_cent():
    rows = convergence(lambda nu: 0.01 * (14 / nu) ** 3) + convergence(
        lambda nu: 0.01 * (7 / nu) ** 3
    )
    found = contour(rows)
    assert found.value == pytest.approx(14)
    assert 0.1 < found.error < 1
    assert contour(convergence(lambda nu: 0)).value == 5
    assert np.isnan(contour(convergence(lambda nu: 0.5)).value)


@pytest.mark.parametrize("power", [1, 2])
def test_the_power_of_a_noise_bias_and_its_error(power):
    random = np.random.default_rng(0)

    def measured():
        rows = [
            {"nu": nu, "bias": 0.3 + (20 / nu) ** power + 0.01 * random.normal(), "bias_err": 0.01}
            for nu in (100, 20, 50)
        ]
        return power_of_noise("bias")(rows)

    values, errors = np.transpose([measured() for _ in range(300)])
    assert values.mean() == pytest.approx(power, abs=0.04)
    assert values.std() == pytest.approx(errors.mean(), rel=0.15)


def test_simple_statistics_carry_their_errors():
    rows = [{"e": 0.3, "m": -0.6, "m_err": 0.1}, {"e": 0.4, "m": -0.8, "m_err": 0.1}]
    assert average("m")(rows) == pytest.approx((-0.7, 0.1 / 2**0.5))
    assert largest("m")(rows) == (-0.8, 0.1)
    assert slope("m", lambda row: row["e"])(rows) == pytest.approx((-2, 0.2))


@pytest.mark.parametrize(
    ("paper", "ours", "verdict"),
    [
        (about(-2), -1.5, "agrees"),
        (about(-2), -0.9, "agrees"),
        (about(-2), 0.3, "better"),
        (about(-2), 1.5, "differs"),
        (about(-2), -4, "differs"),
        (about(2) | {"ideal": None}, 0.3, "differs"),
        (within(1), 1.5, "differs"),
        ({"allowed": (99, 100), "effect": 1, "ideal": 100}, 97, "differs"),
        ({"allowed": (0, 99), "effect": 1, "ideal": 100}, 99.9, "better"),
    ],
)
def test_verdicts(paper, ours, verdict):
    assert Claim("", "", [], average("m"), **paper).verdict(Estimate(ours, 0.1)) == verdict


@pytest.mark.parametrize(
    ("m", "c", "order"),
    [
        ((-0.05, -0.008, 0.0), (0.0, 0.0, 0.0), 4),
        ((-0.05, -0.008, 0.0), (0.0, 0.002, 0.0), 6),
        ((-0.09, 0.0305, 0.03), (0.0, 0.0, 0.0), 4),
    ],
)
def test_the_lowest_order_that_is_good_enough_is_recommended(m, c, order):
    rows = [
        {"order": n, "m": one_m, "m_err": 0.001, "c": one_c, "c_err": 1e-5, "psf_e": 0.1}
        for n, one_m, one_c in zip((2, 4, 6), m, c, strict=True)
    ]
    assert recommended(rows)["order"] == order
