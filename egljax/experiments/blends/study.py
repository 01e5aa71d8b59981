"""Running the cases, saving after each round, and their table."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from egljax.errors import InputError
from egljax.experiments import saved
from egljax.experiments.blends import metadetect
from egljax.experiments.blends.cases import CASES, BlendCase, Light, light_of
from egljax.experiments.blends.methods import METHODS, Data
from egljax.experiments.blends.noise import noise_pair
from egljax.experiments.blends.tally import PairSums
from egljax.io.tables.catalog_writer import write_catalog

_FEWEST_SCENES = 2


def run(
    out: Path,
    *,
    scale: float = 1.0,
    cases: Sequence[str] | None = None,
    report: Callable[[str], None] = print,
) -> Table:
    """Measure m, c and the effective number of galaxies; write ``out``/blends.ecsv.

    A run that is stopped goes on from the scenes and the sums in ``out``. ``scale`` multiplies
    the number of pairs of scenes, and ``cases`` names some of the rows.
    """
    if unknown := sorted(set(cases or ()) - set(CASES)):
        raise InputError(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if not 0 < scale < math.inf:
        raise InputError(f"scale must be positive, not {scale}")
    out.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in cases or CASES:
        case = _scaled(CASES[name], scale)
        if case.method == "metadetect" and not cases and not metadetect.is_installed():
            report("metadetect is left out: it is not installed. It comes from conda-forge")
            continue
        for (cut, _), tally in zip(case.cuts, _measure(out, name, case), strict=True):
            figures = tally.figures(case.sky)
            rows.append({"case": name, "method": case.method, "cuts": cut} | figures)
            report(f"{name}, cuts: {cut}: {_line(figures)}")
    table = Table(rows=rows)
    for column in table.itercols():
        if column.dtype.kind == "f":
            column[:] = [float(f"{value:.4g}") for value in column]
    write_catalog(table, out / "blends.ecsv", overwrite=True)
    return table


def _scaled(case: BlendCase, scale: float) -> BlendCase:
    """Drawing is slow, so a small run has fewer scenes too."""
    wanted = scale * case.rounds * len(case.scenes)
    scenes = case.scenes[: max(_FEWEST_SCENES, math.ceil(wanted))]
    return replace(case, scenes=scenes, rounds=math.ceil(wanted / len(scenes)))


def _line(figures: dict[str, float]) -> str:
    shown = (("m", 1e3, "e-3"), ("c1", 1e4, "e-4"), ("c2", 1e4, "e-4"), ("n_eff", 1, ""))
    values = ", ".join(
        f"{name} = ({figures[name] * unit:.2f} ± {figures[name + '_err'] * unit:.2f}){suffix}"
        for name, unit, suffix in shown
    )
    return f"{values}; {figures['failed']:.0f} of {figures['rows']:.0f} rows have no weight"


def _measure(out: Path, name: str, case: BlendCase) -> list[PairSums]:
    """For each cut, the tally of each scene."""
    path = saved.path(out, name, replace(case, rounds=0, cuts=()), [cut for cut, _ in case.cuts])
    done, *sums = saved.load(path) if path.exists() else [np.array(0)]
    total = PairSums(*sums) if sums else None
    for number in range(int(done), case.rounds):
        for turned in (False, True)[: 1 + case.turned]:
            scenes = (light_of(out, case, scene, turned, number) for scene in case.scenes)
            total = _round(case, number, scenes, turned).plus(total)
        saved.save(path, [number + 1, *(total or ())])
    return [PairSums(*(values[:, k] for values in total or ())) for k in range(len(case.cuts))]


def _round(case: BlendCase, number: int, scenes: Iterable[Light], turned: bool) -> PairSums:
    """Each scene at +g and at −g, with one noise. The members have the axes (scenes, cuts)."""
    sky, random = case.sky, np.random.default_rng([number, 3])
    noise = noise_pair(case, number, mirrored=case.method == "calibrate_image", turned=turned)
    psfs = [sky.psf_image(band) for band in range(len(sky.fwhms))]
    tallies = []
    for light in scenes:
        pair = zip((1, -1), light.images, light.weights(case, random), *noise, strict=True)
        sides = []
        for sign, image, weight, data, draw in pair:
            found = METHODS[case.method](case, Data(image + data, weight, draw, psfs))
            cuts = (found.pooled(cut) for _, cut in case.cuts)
            sides.append(_stacked([PairSums.of(t, found.xy, found.ok, sky, sign) for t in cuts]))
        tallies.append(sides[0].plus(sides[1]))
    return _stacked(tallies)


def _stacked(tallies: list[PairSums]) -> PairSums:
    return PairSums(*map(np.stack, zip(*tallies, strict=True)))
