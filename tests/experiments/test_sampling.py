import pytest

from egljax.experiments.sampling import sampling_bias


@pytest.mark.filterwarnings("error::egljax.InputWarning")
def test_a_fine_psf_removes_the_bias_of_an_aliased_one():
    rows = sampling_bias(10)
    _, coarse, _, fine = (float(next(rows)["m × 10³"].split()[0]) for _ in range(4))
    assert coarse > 1.5 and abs(fine) < 1
