"""``egljax bench``."""

import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from egljax.cli.show import print_rows
from egljax.errors import InputError, import_extra
from egljax.experiments.benchmarks import BENCHMARKS

if TYPE_CHECKING:
    Name = str
else:
    Name = Literal[tuple(BENCHMARKS)]

_LIST = "\n".join(f"- **{name}**: {each.summary}" for name, each in BENCHMARKS.items())
_WITH_CASES = " and ".join(name for name, each in BENCHMARKS.items() if each.has_cases)


def bench(
    *names: Annotated[Name, Parameter(help=f"By default, speed.\n\n{_LIST}", show_choices=False)],
    scale: float = 1.0,
    cases: Annotated[
        tuple[str, ...],
        Parameter(
            consume_multiple=True, show_default=False, help=f"Only these rows, for {_WITH_CASES}."
        ),
    ] = (),
    output: Annotated[Path, Parameter(name=["--output", "-o"])] = Path("calibration"),
) -> None:
    """Time egljax beside other fitters on one core, or check its calibration.

    Parameters
    ----------
    scale
        Multiplies the amount of work. On a GPU, speed and mix take 30 times as many objects.
    output
        The folder in which the bias studies save their sums, and from which they resume.
    """
    if not 0 < scale <= 1000:
        raise InputError(f"--scale must be above 0 and at most 1000, not {scale}")
    if cases and not (len(names) == 1 and BENCHMARKS[names[0]].has_cases):
        raise InputError(f"--cases needs one benchmark that has cases: {_WITH_CASES} do")
    import_extra("galsim", "bench")
    cores = _pin_to_one_core()

    import jax

    from egljax.experiments.harness import Run

    run = Run(scale, output, cases, cores)
    print(f"On {jax.local_device_count()} × {jax.devices()[0].device_kind}, with one CPU core.")
    default = ("speed",) if jax.default_backend() == "cpu" else ("speed", "mix", "accelerator")
    for name in names or default:
        print(f"\n{name}", flush=True)
        for table in BENCHMARKS[name].tables(run):
            first = next(rows := iter(table))
            # A list is printed at once, in columns that fit every row.
            whole = table if isinstance(table, list) else itertools.chain([first], rows)
            print_rows(whole, left=[key for key, cell in first.items() if isinstance(cell, str)])


def _pin_to_one_core() -> tuple[int, ...]:
    """Pin this process before JAX starts its threads. Returns the cores that it had."""
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process, so egljax may use more cores than its peers.")
        return tuple(range(os.cpu_count() or 1))
    cores = tuple(sorted(os.sched_getaffinity(0)))
    os.sched_setaffinity(0, cores[:1])
    return cores
