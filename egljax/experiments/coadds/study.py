"""``egljax bench coadds``: the bias of ``egljax shear`` with no option, against the true shear."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from egljax.calibration.means import calibrated_terms
from egljax.errors import import_extra
from egljax.experiments import saved
from egljax.experiments.coadds.coadders import COADDERS, swarp_program
from egljax.experiments.coadds.exposures import FILTERS, Grid, Visit, sky_side, visits
from egljax.experiments.coadds.sky import draw_sky
from egljax.experiments.large_shear import DEEP_SHEAR, biases
from egljax.experiments.means import jackknifed
from egljax.lensing.cuts import USUAL_CUTS, Cut
from egljax.lensing.parts import Part

_SCENES, _SIDE = 32, 2048
#: A short run has smaller scenes, but no fewer than this.
_FEWEST_SCENES, _SMALLEST_SIDE = 2, 896
_CUTS = {"none": None, "usual": Cut(USUAL_CUTS)}
#: What is kept of each catalogue and cut, after the six sums of a mean shear.
_ROWS, _UNWEIGHTED, _FAILED = 6, 7, 8


def run(out: Path, scale: float = 1.0) -> Iterator[dict[str, object]]:
    """m and c for each program and cut. A run that is stopped goes on from the sums in ``out``."""
    # A missing program is named before any scene is drawn.
    swarp_program()
    import_extra("drizzle", "bench")
    out.mkdir(parents=True, exist_ok=True)
    count = max(_FEWEST_SCENES, round(_SCENES * scale))
    side = max(_SMALLEST_SIDE, round(_SIDE * min(_SCENES * scale / count, 1) ** 0.5))
    sums = np.array([_saved_scene(out, number, side) for number in range(count)])
    programs = dict(zip(COADDERS, sums.swapaxes(0, 1), strict=True)) | {"both": sums.sum(1)}
    for program, each in programs.items():
        for place, cut in enumerate(_CUTS):
            yield {"coadds of": program, "cuts": cut} | _figures(each[:, :, place])


def _figures(scenes: np.ndarray) -> dict[str, object]:
    """Errors come from leaving out one scene at a time."""
    (m, *c), (m_error, *c_error) = jackknifed(biases, scenes[..., :_ROWS])
    counts = scenes.sum((0, 1)).astype(int)
    figures = {"m": f"{m:+.4f} ± {m_error:.4f}"}
    figures |= {f"c{k + 1}": f"{c[k]:+.5f} ± {c_error[k]:.5f}" for k in (0, 1)}
    named = {"rows": _ROWS, "without weight": _UNWEIGHTED, "failed runs": _FAILED}
    return figures | {name: counts[place] for name, place in named.items()}


def _saved_scene(out: Path, number: int, side: int) -> np.ndarray:
    path = saved.path(out, "coadds", number, side, DEEP_SHEAR, FILTERS)
    if not path.exists():
        print(f"Measuring scene {number + 1}", file=sys.stderr)
        saved.save(path, [_scene(number, side)])
    return saved.load(path)[0]


def _scene(number: int, side: int) -> np.ndarray:
    """The sums, by (program, sign of g, cut).

    The galaxies at +g and at −g cancel their shape noise in m. A quarter turn of each sky reverses
    its shear and its shapes, which cancels that in c. The two signs share their pixel noise.
    """
    planned, sums = visits(number, side), np.zeros((len(COADDERS), 2, len(_CUTS), 9))
    for sign, g in enumerate((DEEP_SHEAR, -DEEP_SHEAR)):
        sky = draw_sky(number, sky_side(side), len(FILTERS), g)
        for turn in (0, 1):
            seen = [(visit, visit.light(np.rot90(sky, turn, (1, 2)))) for visit in planned]
            for place, program in enumerate(COADDERS):
                with tempfile.TemporaryDirectory() as folder:
                    files = write_coadds(Path(folder), program, seen, side, [number, turn, place])
                    sums[place, sign ^ turn] += _measured(files)
    return sums


def write_coadds(
    folder: Path, program: str, seen: list[tuple[Visit, np.ndarray]], side: int, seed: list[int]
) -> list[Path]:
    """Each band's coadd, from the light of each visit. The seed sets the noise and the pointing."""
    # The noise that egljax adds follows the pointing, so each seed must have its own.
    ra, dec = np.random.default_rng([*seed, 7]).uniform((0, -60), (360, 60)).tolist()
    files = []
    for band, conditions in enumerate(FILTERS):
        exposures = []
        for number, (visit, light) in enumerate(seen):
            if visit.band == band:
                exposures.append(folder / f"exposure{number}.fits")
                visit.write(exposures[-1], light, (ra, dec), [*seed, 8, number])
        grid, path = Grid(side).header((ra, dec)), folder / f"{conditions.name}.fits"
        files += COADDERS[program](exposures, grid, side, path)
    return files


def _measured(files: list[Path]) -> np.ndarray:
    """For each cut, the sums of the catalogue that the command makes of these files."""
    output, sums = files[0].with_name("shear.fits"), np.zeros((len(_CUTS), 9))
    command = [sys.executable, "-m", "egljax", "shear", *map(str, files), "-o", str(output)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        sums[:, _FAILED] = 1
        return sums
    part = Part.of(output)
    for row, cut in zip(sums, _CUTS.values(), strict=True):
        terms = calibrated_terms(part.columns, cut)
        row[:_FAILED] = *terms.total(), terms.kept.sum(), np.sum(~part.true("cal_ok"))
    return sums
