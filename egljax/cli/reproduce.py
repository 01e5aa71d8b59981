"""``egljax reproduce``: rerun the experiments of the paper's section 5."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from egljax.cli.show import print_rows, progress_bar
from egljax.errors import InputError, MissingExtraError, import_extra

if TYPE_CHECKING:
    from egljax.experiments.paper.experiment import Experiment
    from egljax.experiments.paper.store import Folder

_CLAIMS = "claims.md"


def reproduce(
    *names: str,
    output: Annotated[Path, Parameter(name=["--output", "-o"])] = Path("egljax-paper"),
    quick: bool = False,
    redraw: bool = False,
    overwrite: bool = False,
    show: Annotated[bool, Parameter(name="--list")] = False,
) -> None:
    """Rerun the experiments of Nakajima & Bernstein (2006), and check its claims.

    Each writes a table and a plot. After an interruption, the same command carries on.

    Parameters
    ----------
    names
        The experiments to run; by default all of them.
    output
        The folder for the tables, the plots and claims.md.
    quick
        Use a sixteenth of the galaxies, for errors about four times as wide.
    redraw
        Measure nothing: make the plots and claims.md again from the folder's tables.
    overwrite
        Discard these experiments' tables and measure them afresh.
    show
        List the experiments.
    """
    from egljax.batch import enable_compilation_cache
    from egljax.experiments.paper.catalogue import EXPERIMENTS
    from egljax.experiments.paper.store import Folder, table_path

    if show:
        rows = [{"name": name, "experiment": each.title} for name, each in EXPERIMENTS.items()]
        print_rows(rows, left=("name", "experiment"))
        return
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise InputError(f"there is no experiment {unknown[0]!r}: see `egljax reproduce --list`")
    if redraw and (overwrite or quick):
        raise InputError("--redraw measures nothing, so it cannot go with --overwrite or --quick")
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file: --output needs a folder")
    chosen = {name: EXPERIMENTS[name] for name in names or EXPERIMENTS}
    if redraw:
        import_extra("matplotlib", "plot")
        folder = Folder(output, EXPERIMENTS)
        chosen = {n: one for n, one in chosen.items() if table_path(output, n).exists()}
        if not chosen:
            raise InputError(f"{output} holds no table to redraw")
        for name, experiment in chosen.items():
            _draw(folder, name, experiment)
    else:
        output.mkdir(parents=True, exist_ok=True)
        for name in chosen if overwrite else ():
            table_path(output, name).unlink(missing_ok=True)
        folder = Folder(output, chosen if overwrite else EXPERIMENTS)
        enable_compilation_cache()
        # The experiments drew their own noise, so any doubt about it is a false alarm.
        warnings.filterwarnings("ignore", ".*with_measured_noise")
        _run(folder, chosen, quick)
    _write_claims(Folder(output, EXPERIMENTS))


def _has(module: str, extra: str, otherwise: str) -> bool:
    try:
        import_extra(module, extra)
    except MissingExtraError as error:
        print(f"{otherwise}: {error}.")
        return False
    return True


def _run(folder: "Folder", chosen: dict[str, "Experiment"], quick: bool) -> None:
    from egljax.experiments.paper.measure import compiling_ahead
    from egljax.experiments.paper.store import quickened

    can_draw = _has("matplotlib", "plot", "No plots will be drawn")
    plans = {
        name: [quickened(point) if quick else point for point in experiment.points]
        for name, experiment in chosen.items()
    }
    uses_galsim = any(point.mode == "regauss" for points in plans.values() for point in points)
    if uses_galsim and not _has("galsim", "bench", "REGAUSS is left out"):
        plans = {name: [p for p in points if p.mode != "regauss"] for name, points in plans.items()}
    # A point that two experiments share gets the larger sample the first time.
    largest = {point: point for point in folder.missing(p for ps in plans.values() for p in ps)}
    total = sum(point.fits for point in largest)
    print(f"{total:,} fits to do. Each new stamp size or setting first compiles.", flush=True)
    with compiling_ahead(list(largest)), progress_bar(total) as advance:
        for name, experiment in chosen.items():
            points = [largest[point] for point in plans[name] if point in largest]
            folder.complete(name, experiment, points, advance)
            if can_draw:
                _draw(folder, name, experiment)
            print(f"Wrote {folder.path / name}.ecsv{' and .png' * can_draw}", flush=True)


def _draw(folder: "Folder", name: str, experiment: "Experiment") -> None:
    from egljax.plot import save
    from egljax.plot.paper_panels import experiment_figure

    figure = experiment_figure(experiment, folder.rows_of(experiment))
    save(figure, folder.path / f"{name}.png", overwrite=True)


def _write_claims(folder: "Folder") -> None:
    from egljax.experiments.paper.summary import summary
    from egljax.io.outputs import atomic_path

    with atomic_path(folder.path / _CLAIMS, overwrite=True) as partial:
        partial.write_text(summary(folder.rows), encoding="utf-8")
    print(f"Wrote {folder.path / _CLAIMS}: the paper's claims beside these results.")
