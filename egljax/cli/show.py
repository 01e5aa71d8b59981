"""What the commands print: progress, notes, and the count of each flag."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.console import Console
from rich.table import Table

from egljax.flags import FATAL, Flag

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_LOG_STEPS = 10


def counted(number: int, noun: str) -> str:
    """'1 stamp', '2,000 stamps'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def progress_bar(
    total: int, description: str = "Fitting", *, quiet: bool = False
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number just finished.

    A terminal gets a bar. A log file gets a line for each tenth of the work.
    """
    console = Console(stderr=True)
    if quiet:
        yield lambda _finished: None
    elif console.is_terminal:
        from rich import progress

        columns = (
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task(description, total=total)
            yield lambda finished: bar.advance(task, finished)
    else:
        yield _progress_lines(total, description)


def _progress_lines(total: int, description: str) -> Callable[[int], None]:
    done = 0

    def advance(finished: int) -> None:
        nonlocal done
        before, done = done, done + finished
        if total and done * _LOG_STEPS // total > before * _LOG_STEPS // total:
            print(f"{description}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    return advance


def print_flag_summary(flags: "ArrayLike") -> None:
    """Say how many objects have a valid shape, and count each flag in words."""
    import numpy as np

    bits = np.asarray(flags)
    valid = np.count_nonzero(bits & int(FATAL) == 0)
    counts = {flag: np.count_nonzero(bits & int(flag)) for flag in Flag}
    print(f"Valid shapes: {valid:,} of {counted(bits.size, 'object')}.")
    if not any(counts.values()):
        print("No flag was raised.")
        return
    table = Table(box=None, pad_edge=False)
    table.add_column("Objects", justify="right")
    for heading in ("Flag", "Shape", "Meaning"):
        table.add_column(heading, no_wrap=heading != "Meaning")
    for flag, count in counts.items():
        if count:
            fatal = flag & FATAL
            words = f"{flag.meaning} {flag.advice}" if fatal else flag.meaning
            table.add_row(f"{count:,}", flag.name, "lost" if fatal else "kept", words)
    # A log file is searched line by line, so only a terminal has its lines wrapped.
    console = Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 250)
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))
