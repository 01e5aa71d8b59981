"""Timing calls in turns, and whole Python processes on one core."""

import compileall
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from egljax.experiments.harness import Run

_ROUNDS = 7

# A child's peak memory starts at its parent's, so a small process stands between the two.
_TIMER = """
import os, resource, subprocess, sys, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, peak / 1e9)
"""


class Usage(NamedTuple):
    """What a whole process took, its start-up included."""

    seconds: float
    cpu_seconds: float
    peak_gigabytes: float


def in_turns(run: Run, *calls: Callable[[], Any]) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    """The seconds of a first call of each, those (rounds, calls) of later ones, and the results.

    The calls take turns, so that a change in the machine's load falls on all alike.
    """
    seconds = np.empty((1 + run.at_most(_ROUNDS, 2), len(calls)))
    results: list[Any] = []
    for times in seconds:
        results = []
        for index, call in enumerate(calls):
            start = time.perf_counter()
            results.append(call())
            times[index] = time.perf_counter() - start
    return seconds[0], seconds[1:], results


@cache
def _compile_bytecode() -> None:
    """pip compiles the peers' bytecode. A checkout may have none, and would pay in every run."""
    compileall.compile_dir(Path(__file__).parents[2], quiet=2)


def run_timed(*arguments: Any, environment: dict[str, str] | None = None) -> Usage:
    """Run ``python *arguments`` on one core."""
    _compile_bytecode()
    command = [sys.executable, "-c", _TIMER, sys.executable, *map(str, arguments)]
    printed = subprocess.check_output(command, env=os.environ | (environment or {}))
    return Usage(*map(float, printed.split()))
