"""Running the cases, saving as they go, and their table."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from astropy.table import Table

from egljax.errors import InputError
from egljax.experiments import saved
from egljax.experiments.calibration.cases import CASES, Case
from egljax.experiments.calibration.images import Drawn, draw, observe
from egljax.experiments.calibration.methods import METHODS
from egljax.experiments.calibration.tally import CUTS, Tally
from egljax.io.tables.catalog_writer import write_catalog

_DRAWS_BETWEEN_SAVES = 20
_FEWEST_GALAXIES = 10


def run(
    out: Path,
    *,
    scale: float = 1.0,
    cases: Sequence[str] | None = None,
    report: Callable[[str], None] = print,
) -> Table:
    """Measure m, c, the shear noise and the time; write ``out``/calibration.ecsv.

    A run that is stopped goes on from the sums in ``out``. ``scale`` multiplies the number of
    stamps, and ``cases`` names some of the rows.
    """
    if unknown := sorted(set(cases or ()) - set(CASES)):
        raise InputError(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if not 0 < scale < math.inf:
        raise InputError(f"scale must be positive, not {scale}")
    out.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in cases or CASES:
        case = CASES[name]
        for method, tally in _measure(out, name, case, scale).items():
            counts: dict[str, float] = {"stamps": int(tally.stamps), "failed": int(tally.failed)}
            counts["microseconds"] = 1e6 * tally.seconds / tally.stamps
            own = [
                {"case": name, "method": method, "cuts": cut} | tally.biases(cut, case) | counts
                for cut in CUTS
            ]
            report(_line(case, own[0]))
            rows += own
    table = Table(rows=rows)
    for column in table.itercols():
        if column.dtype.kind == "f":
            column[:] = [float(f"{value:.4g}") for value in column]
    write_catalog(table, out / "calibration.ecsv", overwrite=True)
    return table


def _line(case: Case, row: dict[str, Any]) -> str:
    figures = (("m", 1e3, "e-3"), ("c1", 1e4, "e-4"), ("c2", 1e4, "e-4"), ("noise", 1, ""))
    biases = ", ".join(
        f"{name} = ({row[name] * unit:.3f} ± {row[name + '_err'] * unit:.3f}){suffix}"
        for name, unit, suffix in figures
    )
    counts = f"{row['failed']} of {row['stamps']} failed, {row['microseconds']:.0f} µs each"
    return f"{case.title}, {row['method']}: {biases}; {counts}"


def _measure(out: Path, name: str, case: Case, scale: float) -> dict[str, Tally]:
    """Each method's tally. They take turns on the same stamps, and so share the machine's moods."""
    galaxies = max(_FEWEST_GALAXIES, round(case.galaxies * min(1, math.sqrt(scale))))
    drawn = _drawn(out, case, galaxies)
    wanted = {"calibrate": case.stamps} | dict(case.peers)
    paths = {
        method: saved.path(out, f"{name}-{method}", case._replace(stamps=0, peers=()), galaxies)
        for method in wanted
    }
    tallies = {
        method: Tally._make(saved.load(path)) for method, path in paths.items() if path.exists()
    }
    draws = {method: math.ceil(scale * stamps / 4 / galaxies) for method, stamps in wanted.items()}

    def done(method: str) -> int:
        return int(tallies[method].stamps) // (4 * galaxies) if method in tallies else 0

    warm: set[str] = set()
    for number in sorted({n for method in wanted for n in range(done(method), draws[method])}):
        batch = observe(case, drawn, number)
        for method in (m for m in wanted if done(m) == number < draws[m]):
            if method not in warm:  # so that compiling is not timed
                warm.add(method)
                METHODS[method](case, drawn, batch)
            tally = Tally.of(METHODS[method](case, drawn, batch), batch.shares)
            tallies[method] = tally.plus(tallies.get(method))
            if number % _DRAWS_BETWEEN_SAVES == 0 or number + 1 == draws[method]:
                saved.save(paths[method], tallies[method])
    return {method: tallies[method] for method in wanted}


def _drawn(out: Path, case: Case, galaxies: int) -> Drawn:
    settings = (case.exposures, case.component, case.shear, case.side, case.radius)
    path = saved.path(out, "stamps", settings, galaxies)
    if not path.exists():
        saved.save(path, draw(case, galaxies))
    return Drawn(*saved.load(path))
