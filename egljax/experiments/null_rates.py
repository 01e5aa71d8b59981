"""How often the null tests fail on clean and on faulty mock surveys, and what TreeCorr recovers.

``egljax bench null-tests streaming`` runs it.
"""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from egljax import lensing
from egljax.errors import import_extra
from egljax.experiments.bench.processes import run_timed
from egljax.experiments.mock_survey import (
    MockSurvey,
    ShearField,
    cosmic_power,
    gaussian_field,
    isothermal_lens,
    write_data_set,
)
from egljax.lensing.cuts import USUAL_CUTS

CLEAN = MockSurvey()
FAULTS = {
    "PSF e1 wrong by 0.01": replace(CLEAN, psf_shape_error=0.01),
    "PSF σ wrong by 1%": replace(CLEAN, psf_size_ratio=1.01),
    "one WCS mirrored": replace(CLEAN, mirrored=(2,)),
}
_DEEP = replace(CLEAN, density=60.0)
_RATES = (0.01, 0.05, 0.2)


def checked(survey: MockSurvey, seed: int) -> lensing.Checks:
    """The tests of one survey, which has cosmic shear in it."""
    catalog, stars = survey.draw(seed, gaussian_field(seed, 2 * survey.side, cosmic_power))
    return lensing.check(catalog, stars=stars)


def with_cluster(seed: int) -> lensing.Checks:
    """The tests of a small, deep field about a lens with an Einstein radius of 40″."""
    catalog, stars = MockSurvey(tile_side=8, density=50).draw(seed, isothermal_lens(1 / 3, 0.25))
    return lensing.check(catalog, stars=stars)


def failure_rates(clean: int, faulty: int) -> Table:
    """How many of so many surveys of each kind fail, and by which tests."""
    runs = [checked(CLEAN, seed) for seed in range(clean)]
    cases = [("clean", [replace(run, rate=rate) for run in runs]) for rate in _RATES]
    cases.append(("clean, with a cluster", [with_cluster(seed) for seed in range(faulty)]))
    for name, survey in FAULTS.items():
        cases.append((name, [checked(survey, seed) for seed in range(faulty)]))
    return failure_table(cases)


def failure_table(cases: Iterable[tuple[str, list[lensing.Checks]]]) -> Table:
    """A row for each kind of survey."""
    rows = [_count(*case) for case in cases]
    return Table(rows=rows, names=("survey", "rate", "surveys", "failed", "by"))


def _count(name: str, runs: list[lensing.Checks]) -> tuple[str, float, int, int, str]:
    tests = Counter(test for run in runs for test in run.failed)
    listed = ", ".join(f"{test} {count}" for test, count in tests.most_common(4))
    return name, runs[0].rate, len(runs), sum(bool(run.failed) for run in runs), listed


def profile_pulls(seed: int, survey: MockSurvey = _DEEP) -> tuple[float, np.ndarray]:
    """The recovered tangential shear over the truth, and each ring's miss over its error."""
    lens = isothermal_lens(0.7, core=2.0)
    rings = {"min_sep": 1.0, "max_sep": survey.side / 2}
    catalog, _ = survey.draw(seed, lens)
    found = lensing.tangential_shear(catalog, survey.center, USUAL_CUTS, **rings, nbins=12)
    true = -lens(np.asarray(found["radius"], complex)).real
    value, error = np.asarray(found["tangential"]), np.asarray(found["error"])
    return _amplitude(value, true, error), (value - true) / error


def xi_pulls(seed: int, survey: MockSurvey = _DEEP) -> tuple[float, np.ndarray]:
    """The same for ξ₊, against that of the shear field itself at the galaxies' places."""
    treecorr = import_extra("treecorr", "lensing")
    field = gaussian_field(seed, 2 * survey.side, lambda k: 50 * cosmic_power(k))
    places = []

    def shear(place: np.ndarray) -> np.ndarray:
        places.append(place)
        return field(place)

    catalog, _ = survey.draw(seed, shear)
    config = {"min_sep": 0.3, "max_sep": 5, "nbins": 5, "bin_slop": 0.3, "num_threads": 1}
    found = treecorr.GGCorrelation(config, sep_units="arcmin", var_method="jackknife")
    found.process(
        lensing.treecorr_catalog(catalog, USUAL_CUTS, npatch=16, rng=np.random.default_rng(seed))
    )
    error = np.sqrt(np.diag(found.estimate_cov("jackknife", cross_patch_weight="match"))[:5])
    true = treecorr.GGCorrelation(config)
    true.process(_on_a_plane(places[0], field))
    return _amplitude(found.xip, true.xip, error), (found.xip - true.xip) / error


def _on_a_plane(place: np.ndarray, field: ShearField) -> object:
    g = field(place)
    catalog = import_extra("treecorr", "lensing").Catalog
    return catalog(x=place.real, y=place.imag, g1=g.real, g2=g.imag)


def _amplitude(value: np.ndarray, true: np.ndarray, error: np.ndarray) -> float:
    return float(np.sum(value * true / error**2) / np.sum(true**2 / error**2))


def recovery(surveys: int) -> Table:
    """Over many surveys: the recovered amplitudes, and the rms of the misses over their errors."""

    def row(name: str, runs: Iterable[tuple[float, np.ndarray]]) -> tuple[str | float, ...]:
        amplitudes, pulls = zip(*runs, strict=True)
        error = np.std(amplitudes, ddof=1) / np.sqrt(surveys)
        numbers = np.mean(amplitudes), error, np.sqrt(np.mean(np.square(pulls)))
        return name, surveys, *(round(float(number), 3) for number in numbers)

    rows = [
        row("tangential shear", map(profile_pulls, range(surveys))),
        row("ξ₊", map(xi_pulls, range(surveys))),
    ]
    return Table(rows=rows, names=("quantity", "surveys", "over the truth", "error", "rms pull"))


def streaming(across: Iterable[int]) -> Table:
    """The CPU time and peak memory of whole processes, on squares of so many tiles across."""
    rows = []
    for count in across:
        with tempfile.TemporaryDirectory() as folder:
            catalog, stars = MockSurvey(tiles_across=count).draw(0)
            write_data_set(Path(folder), catalog, stars)
            mean = run_timed("-c", "import egljax, sys; egljax.mean_shear(sys.argv[1])", folder)
            tests = run_timed("-m", "egljax", "check", folder, "--quiet")
        costs = (f"{seconds:.1f} s, {peak / 1e9:.2f} GB" for _, seconds, peak in (mean, tests))
        rows.append((count**2, len(catalog), *costs))
    return Table(rows=rows, names=("tiles", "rows", "mean_shear", "check"))


def report(name: str, scale: float) -> Iterator[Table]:
    """The tables of one benchmark."""
    if name == "streaming":
        yield streaming(max(2, round(count * np.sqrt(scale))) for count in (3, 10, 20))
    else:
        yield recovery(max(2, round(50 * scale)))
        yield failure_rates(max(2, round(400 * scale)), max(2, round(40 * scale)))
