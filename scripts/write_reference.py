"""Write docs/api.md, docs/columns.md and the table in docs/flags.md from the source's own words."""

import ast
import importlib
import inspect
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from egljax.catalog import schema
from egljax.flags import FATAL, Flag

DOCS = Path(__file__).parents[1] / "docs"
_PARTS = ("survey", "sim", "experiments", "plot", "geometry", "basis", "solver", "batch")
MODULES = ["egljax", *(f"egljax.{part}" for part in _PARTS)]
_WIDTH = 96


def pages() -> dict[Path, str]:
    """What each page should hold."""
    flags = DOCS / "flags.md"
    before, rest = flags.read_text("utf-8").split("write_reference.py. -->\n")
    table = "\n".join(_flag_table())
    after = rest[rest.index("<!-- end -->") :]
    return {
        DOCS / "api.md": "\n\n".join(_api()) + "\n",
        DOCS / "columns.md": "\n\n".join(_columns()) + "\n",
        flags: f"{before}write_reference.py. -->\n\n{table}\n\n{after}",
    }


def _flag_table() -> Iterator[str]:
    yield "| Value | Flag | Shape | What happened | What to try |"
    yield "| --- | --- | --- | --- | --- |"
    for flag in Flag:
        shape = "**lost**" if flag & FATAL else "kept"
        yield f"| {flag.value} | `{flag.name}` | {shape} | {flag.meaning} | {flag.advice} |"


def _columns() -> Iterator[str]:
    yield "# Columns"
    yield "<!-- Written by scripts/write_reference.py. Edit catalog/schema.py, not this page. -->"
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


def _api() -> Iterator[str]:
    yield "# API"
    yield "<!-- Written by scripts/write_reference.py. Edit the docstrings, not this page. -->"
    yield " · ".join(f"[`{name}`](#{name.replace('.', '')})" for name in MODULES)
    seen = set()
    for module in map(importlib.import_module, MODULES):
        yield f"## `{module.__name__}`"
        yield from _docstring(module)
        members = {name: getattr(module, name) for name in module.__all__}
        for name in sorted(members, key=lambda name: (inspect.isclass(members[name]), name)):
            if callable(member := members[name]) and member not in seen:
                seen.add(member)
                yield f"### `{module.__name__}.{name}`"
                yield from _class(member) if inspect.isclass(member) else _function(name, member)


def _function(name: str, function: Any) -> Iterator[str]:
    parts = _parameters(function)
    lines = [f"{name}("]
    for part in [*(f"{part}, " for part in parts[:-1]), "".join(parts[-1:]) + ")"]:
        if len(lines[-1] + part) > _WIDTH:
            lines.append("    ")
        lines[-1] += part
    yield "\n".join(["```", *map(str.rstrip, lines), "```"])
    yield from _docstring(function)


def _parameters(function: Any) -> list[str]:
    """Each parameter with its default, and with no annotation."""
    parts: list[str] = []
    for one in inspect.signature(function).parameters.values():
        if one.kind is one.KEYWORD_ONLY and not any(part.startswith("*") for part in parts):
            parts.append("*")
        if one.name != "self":
            parts.append(str(one.replace(annotation=one.empty)).replace("'", '"'))
    return parts


def _class(cls: type) -> Iterator[str]:
    yield from _docstring(cls)
    own = [base for base in cls.__mro__ if base.__module__.startswith("egljax")]
    body = [node for base in own for node in ast.parse(inspect.getsource(base)).body[0].body]
    rows = []
    for node, following in itertools.zip_longest(body, body[1:]):
        if isinstance(node, ast.AnnAssign) and node.target.id not in dict(rows):
            words = following.value.value if isinstance(following, ast.Expr) else ""
            rows.append((node.target.id, words))
        elif isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            member = getattr(cls, node.name)
            call = "" if isinstance(member, property) else f"({', '.join(_parameters(member))})"
            rows.append((node.name + call, (inspect.getdoc(member) or "").replace("Args:", "")))
    if rows:
        yield _table("Member", rows)


def _docstring(thing: Any) -> Iterator[str]:
    prose, _, arguments = (inspect.getdoc(thing) or "").partition("\nArgs:\n")
    yield _markdown(prose.strip())
    if arguments:
        entries = re.split(r"^    (?=\S)", arguments, flags=re.MULTILINE)[1:]
        yield _table("Argument", [tuple(entry.split(": ", 1)) for entry in entries])


def _table(heading: str, rows: list[Any]) -> str:
    cells = [(name, " ".join(_markdown(words).split()).replace("|", r"\|")) for name, words in rows]
    lines = [f"| `{name}` | {words} |" for name, words in cells]
    return "\n".join([f"| {heading} | Meaning |", "| --- | --- |", *lines])


def _markdown(text: str) -> str:
    return text.replace("``", "`")


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
