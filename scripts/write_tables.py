"""Write docs/columns.md and the table in docs/flags.md from the source's own words."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from egljax.data import schema
from egljax.flags import FATAL, Flag

DOCS = Path(__file__).parents[1] / "docs"


def pages() -> dict[Path, str]:
    """What each page should hold."""
    flags = DOCS / "flags.md"
    before, rest = flags.read_text("utf-8").split("write_tables.py. -->\n")
    table = "\n".join(_flag_table())
    after = rest[rest.index("<!-- end -->") :]
    return {
        DOCS / "columns.md": "\n\n".join(_columns()) + "\n",
        flags: f"{before}write_tables.py. -->\n\n{table}\n\n{after}",
    }


def _flag_table() -> Iterator[str]:
    yield "| Value | Flag | Shape | What happened | What to try |"
    yield "| --- | --- | --- | --- | --- |"
    for flag in Flag:
        shape = "**lost**" if flag & FATAL else "kept"
        yield f"| {flag.value} | `{flag.name}` | {shape} | {flag.meaning} | {flag.advice} |"


def _columns() -> Iterator[str]:
    yield "# Columns"
    yield "<!-- Written by scripts/write_tables.py. Edit catalog/schema.py, not this page. -->"
    yield (
        "A *size* is in pixels in the pixel frame, and in arcseconds in the sky frame. A *flux* is "
        "in the\nimage's unit. K counts the bands from 0, and the header key `BANDK` names each. "
        "What was not measured\nis NaN."
    )
    for heading, group in schema.GROUPS.items():
        lines = ["| Column | Type | Unit | Meaning |", "| --- | --- | --- | --- |"]
        for meaning, (first, *rest) in itertools.groupby(group, lambda column: column.meaning):
            names = ", ".join(f"`{column.name.format(band='K')}`" for column in (first, *rest))
            units = dict.fromkeys(column.unit for column in (first, *rest) if column.unit)
            unit = ", ".join(f"*{u}*" if u in (schema.SIZE, schema.FLUX) else u for u in units)
            lines.append(f"| {names} | {first.kind.__name__} | {unit} | {meaning} |")
        yield from (f"## {heading}", "\n".join(lines))


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
