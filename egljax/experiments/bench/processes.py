"""Timing a whole Python process on one core."""

import compileall
import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

# A child's peak memory starts at its parent's, so a small process stands between the two.
_TIMER = """
import os, resource, subprocess, sys, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, peak)
"""


@cache
def _compile_bytecode() -> None:
    """As pip does for the peers. A checkout may have none, and then pays for it in every run."""
    compileall.compile_dir(Path(__file__).parents[2], quiet=2)


def run_timed(*arguments: Any, environment: dict[str, str] | None = None) -> list[float]:
    """The seconds, CPU seconds and peak bytes of ``python *arguments``."""
    _compile_bytecode()
    command = [sys.executable, "-c", _TIMER, sys.executable, *map(str, arguments)]
    printed = subprocess.check_output(command, env=os.environ | (environment or {}))
    return [float(word) for word in printed.split()]
