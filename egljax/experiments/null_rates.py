"""How often the null tests fail, on mock catalogues and on images, and what TreeCorr recovers."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from egljax import lensing, sim
from egljax.errors import import_extra
from egljax.experiments.bench.timing import run_timed
from egljax.experiments.harness import Row, Run
from egljax.experiments.means import jackknife
from egljax.experiments.mock_survey import (
    MockSurvey,
    ShearField,
    cosmic_power,
    gaussian_field,
    isothermal_lens,
    write_data_set,
)
from egljax.lensing.cuts import USUAL_CUTS
from egljax.survey import measure_shear

CLEAN = MockSurvey()
FAULTS = {
    "PSF e1 wrong by 0.01": replace(CLEAN, psf_shape_error=0.01),
    "PSF σ wrong by 1%": replace(CLEAN, psf_size_ratio=1.01),
    "stars grow by 1.5% a decade": replace(CLEAN, star_growth=0.015),
    "one WCS mirrored": replace(CLEAN, mirrored=(2,)),
}
_DEEP = replace(CLEAN, density=60.0)
_RATES = (0.01, 0.05, 0.2)

_FWHM, _PSF_E = 0.8, (0.04, 0.02)
#: The image of each case, and the file of its PSF.
IMAGE_CASES = {
    "clean, PSF from the stars": ("image.fits", None),
    "clean, true PSF given": ("image.fits", "true.fits"),
    "PSF e1 wrong by 0.02": ("image.fits", "shape.fits"),
    "PSF σ wrong by 2%": ("image.fits", "size.fits"),
    "WCS mirrored": ("mirrored.fits", None),
}


def checked(survey: MockSurvey, seed: int) -> lensing.Checks:
    """The tests of one survey, which has cosmic shear in it."""
    catalog, stars = survey.draw(seed, gaussian_field(seed, 2 * survey.side, cosmic_power))
    return lensing.check(catalog, stars=stars)


def with_cluster(seed: int) -> lensing.Checks:
    """The tests of a small, deep field about a lens with an Einstein radius of 40″."""
    catalog, stars = MockSurvey(tile_side=8, density=50).draw(seed, isothermal_lens(1 / 3, 0.25))
    return lensing.check(catalog, stars=stars)


def failure_rates(run: Run) -> list[Row]:
    """How many mock surveys of each kind fail, and by which tests."""
    clean, faulty = run.count(400, 2), run.count(40, 2)
    runs = [checked(CLEAN, seed) for seed in range(clean)]
    cases = [("clean", [replace(run, rate=rate) for run in runs]) for rate in _RATES]
    cases.append(("clean, with a cluster", [with_cluster(seed) for seed in range(faulty)]))
    for name, survey in FAULTS.items():
        cases.append((name, [checked(survey, seed) for seed in range(faulty)]))
    return [_failures(*case) for case in cases]


def _failures(name: str, runs: list[lensing.Checks]) -> Row:
    tests = Counter(test for checks in runs for test in checks.failed)
    listed = ", ".join(f"{test} {count}" for test, count in tests.most_common(4))
    counts = {"surveys": len(runs), "failed": sum(bool(checks.failed) for checks in runs)}
    return {"survey": name, "rate": runs[0].rate} | counts | {"by": listed}


def write_cases(folder: Path, seed: int, side: int = 2048) -> None:
    """Write the files that ``IMAGE_CASES`` names."""
    scene = sim.scene(seed, side, shear=(0.02, -0.01), fwhm=_FWHM, psf_e=_PSF_E, stars=6)
    hdu = scene.hdu()
    hdu.writeto(folder / "image.fits")
    hdu.header["CDELT1"] *= -1
    hdu.writeto(folder / "mirrored.fits")
    models = {
        "true": scene,
        "shape": sim.scene(0, 64, fwhm=_FWHM, psf_e=(_PSF_E[0] + 0.02, _PSF_E[1])),
        "size": sim.scene(0, 64, fwhm=1.02 * _FWHM, psf_e=_PSF_E),
    }
    for name, model in models.items():
        fits.writeto(folder / f"{name}.fits", np.asarray(model.psf))


def image_failure_rates(run: Run) -> list[Row]:
    """The null tests on blended images that ``egljax shear`` measures, sound and with a fault."""
    (clean, side), others = run.scenes_and_side(20, 2048, 1024, fewest=1), run.count(4)
    runs: dict[str, list[lensing.Checks]] = {name: [] for name in IMAGE_CASES}
    for seed in range(clean):
        with tempfile.TemporaryDirectory() as name:
            write_cases(folder := Path(name), seed, side)
            for case, (image, psf) in list(IMAGE_CASES.items())[: None if seed < others else 1]:
                result = measure_shear([folder / image], psf=folder / psf if psf else "stars")
                runs[case].append(lensing.check(result.catalog, stars=result.stars))
    return [_failures(*case) for case in runs.items()]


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
    """The recovered ξ₊ over that of the shear field itself, and each bin's miss over its error."""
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


def recovery(run: Run) -> list[Row]:
    """Over many surveys: the recovered amplitudes, and the rms of the misses over their errors."""
    surveys, rows = run.count(50, 2), []
    for name, measure in (("tangential shear", profile_pulls), ("ξ₊", xi_pulls)):
        amplitudes, pulls = map(np.array, zip(*map(measure, range(surveys)), strict=True))
        (mean,) = jackknife(np.divide, amplitudes, np.ones(surveys))
        figures = {"over the truth": mean, "rms pull": np.sqrt(np.mean(pulls**2))}
        rows.append({"quantity": name, "surveys": surveys} | figures)
    return rows


def streaming(run: Run) -> Iterator[Row]:
    """The CPU time and peak memory of whole processes, on squares of more and more tiles."""
    for across in sorted({max(2, round(full * run.scale**0.5)) for full in (3, 10, 20)}):
        with tempfile.TemporaryDirectory() as folder:
            catalog, stars = MockSurvey(tiles_across=across).draw(0)
            write_data_set(Path(folder), catalog, stars)
            mean = run_timed("-c", "import egljax, sys; egljax.mean_shear(sys.argv[1])", folder)
            tests = run_timed("-m", "egljax", "check", folder, "--quiet")
        row: Row = {"tiles": across**2, "rows": len(catalog)}
        for name, used in (("mean_shear", mean), ("check", tests)):
            row |= {f"{name} s": used.cpu_seconds, f"{name} GB": used.peak_gigabytes}
        yield row
