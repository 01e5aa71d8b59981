"""What the commands print: progress, tables, and the count of each flag."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from egljax.flags import FATAL, Flag

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_LOG_STEPS = 10


def counted(number: int, noun: str) -> str:
    """A number with its noun: '1 stamp', '2,000 stamps'."""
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
    rows = [
        {
            "Objects": count,
            "Flag": flag.name,
            "Shape": "lost" if flag & FATAL else "kept",
            "Meaning": f"{flag.meaning} {flag.advice}" if flag & FATAL else flag.meaning,
        }
        for flag, count in counts.items()
        if count
    ]
    print_rows(rows, left=("Flag", "Shape", "Meaning"))


def print_rows(
    rows: Iterable[Mapping[str, Any]], *, left: Collection[str] = (), indent: int = 0
) -> None:
    """Print rows as a table, under their keys. Columns are right-aligned, but for ``left``.

    The rows of a generator are printed as they come, in columns that the first row sizes.
    Strings are printed as they are, and other floats than NaN ('-') to two decimals, or none
    from 20 up.
    """
    if not isinstance(rows, Iterator):
        _print_table(list(rows), left, {}, indent, header=True)
        return
    widths: dict[str, int] = {}
    for row in rows:
        first = not widths
        for key, value in row.items():
            spare = 8 if key in left else 2
            widths.setdefault(key, max(len(key), len(_cell(value)) + spare))
        _print_table([row], left, widths, indent, header=first)


def _print_table(
    rows: Sequence[Mapping[str, Any]],
    left: Collection[str],
    widths: Mapping[str, int],
    indent: int,
    *,
    header: bool,
) -> None:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    # Only a last column of prose is wrapped, and only in a terminal: a log is searched by line.
    prose = keys[-1] if keys and keys[-1] in left and sys.stdout.isatty() else None
    table = Table(box=None, pad_edge=False, show_header=header)
    for key in keys:
        justify: Literal["left", "right"] = "left" if key in left else "right"
        table.add_column(key, justify=justify, min_width=widths.get(key), no_wrap=key != prose)
    for row in rows:
        table.add_row(*(_cell(row.get(key, "")) for key in keys))
    console = Console(markup=False, emoji=False, highlight=False, width=None if prose else 10_000)
    with console.capture() as capture:
        console.print(Padding.indent(table, indent))
    for line in capture.get().splitlines():
        print(line.rstrip(), flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "-" if value != value else f"{value:,.{0 if abs(value) >= 20 else 2}f}"
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    return f"{value:,}" if whole else str(value)
