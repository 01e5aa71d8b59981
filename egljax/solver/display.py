"""How a result shows at the prompt and in a notebook."""

import html
from typing import TYPE_CHECKING

import jax
import numpy as np

from egljax.flags import Flag

if TYPE_CHECKING:
    from egljax.solver.result import FitResult

_HEADINGS = ("", "x", "y", "e1", "e2", "sigma", "flux", "snr", "order", "flags")
_SHOWN = 8


def as_text(result: "FitResult") -> str:
    """The first rows as aligned text, and a count of each flag."""
    if not _is_plain(result):
        return "FitResult(traced, or with several object axes)"
    title, rows, counts = _contents(result)
    table = [_HEADINGS, *rows]
    widths = [max(len(row[k]) for row in table) for k in range(len(_HEADINGS) - 1)]
    lines = [
        "  ".join(
            [*(cell.rjust(w) for cell, w in zip(row, widths, strict=False)), row[-1]]
        ).rstrip()
        for row in table
    ]
    notes = [f"{count} {flag.name}: {flag.meaning}" for flag, count in counts]
    return "\n".join([title, *lines, *notes])


def as_html(result: "FitResult") -> str | None:
    """The same as a table, with what to try for each flag."""
    if not _is_plain(result):
        return None
    title, rows, counts = _contents(result)
    head = "".join(f"<th>{heading}</th>" for heading in _HEADINGS)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    notes = "".join(
        f"<li>{count} <b>{flag.name}</b>: {html.escape(f'{flag.meaning} {flag.advice}')}</li>"
        for flag, count in counts
    )
    return f"<p>{title}</p><table><tr>{head}</tr>{body}</table><ul>{notes}</ul>"


def _is_plain(result: "FitResult") -> bool:
    leaves = jax.tree.leaves(result)
    arrays = all(
        hasattr(leaf, "dtype") and not isinstance(leaf, jax.core.Tracer) for leaf in leaves
    )
    return arrays and np.ndim(result.ok) <= 1 and np.shape(result.e) == (*np.shape(result.ok), 2)


def _contents(result: "FitResult") -> tuple[str, list[tuple[str, ...]], list[tuple[Flag, int]]]:
    every = result.concatenate([result])
    rows = [_cells(index, every[index]) for index in range(min(len(every), _SHOWN))]
    if len(every) > _SHOWN:
        rows.append(("…", *[""] * (len(_HEADINGS) - 1)))
    counts = [(flag, int(np.count_nonzero(every.flags & int(flag)))) for flag in Flag]
    title = f"FitResult: {int(every.ok.sum())} of {len(every)} ok"
    return title, rows, [(flag, count) for flag, count in counts if count]


def _cells(index: int, one: "FitResult") -> tuple[str, ...]:
    return (
        str(index),
        *(f"{value:.2f}" for value in one.centroid),
        *(
            f"{e:+.3f} ± {err:.3f}" if one.ok else "–"
            for e, err in zip(one.e, one.e_err, strict=True)
        ),
        *(f"{value:.4g}" for value in (one.sigma, one.flux, one.snr)),
        str(one.order),
        " ".join(str(flag.name) for flag in Flag(int(one.flags))),
    )
