"""The pieces of an HTML page that needs no other file and runs no script. All text is escaped."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from egljax._version import __version__
from egljax.io.atomic import atomic_path
from egljax.plot.canvas import png

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1180px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; } h2 { font-size: 1.2em; margin-top: 1.8em; }
h1, p, .settings td { overflow-wrap: anywhere; }
.plots { display: grid; gap: 1.5em;
         grid-template-columns: repeat(auto-fill, minmax(min(var(--width, 26em), 100%), 1fr)); }
.plots.small { --width: 22em; }
figure { margin: 0; } img { max-width: 100%; } figcaption, footer { color: #555; font-size: 0.9em; }
.table { overflow-x: auto; } table { border-collapse: collapse; } footer { margin-top: 2em; }
td, th { text-align: left; vertical-align: top; padding: 0.25em 1.2em 0.25em 0;
         border-bottom: 1px solid #ddd; }
.settings td:first-child { white-space: nowrap; } a { color: #0060a0; }
b.passed { color: #00704f; } b.failed { color: #b33c00; } b.untested { color: #666; }
td b { white-space: nowrap; }
"""


class Markup(str):
    """Text that is HTML already. Any other text is escaped as it goes into an element."""


def element(tag: str, *content: object, **attributes: str) -> Markup:
    """``<tag>content</tag>``. Write ``class_`` for ``class``."""
    inside = "".join(each if isinstance(each, Markup) else escape(str(each)) for each in content)
    named = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Markup(f"<{tag}{named}>" if tag == "img" else f"<{tag}{named}>{inside}</{tag}>")


def picture(figure: Figure, *caption: object, **attributes: str) -> Markup:
    """A figure, embedded, with its caption."""
    source = f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
    image = element("img", alt=figure.axes[0].get_title(loc="left"), src=source)
    return element("figure", image, element("figcaption", *caption), **attributes)


def grid(headings: Iterable[str], rows: Iterable[Iterable[object]], kind: str = "") -> Markup:
    """A table."""
    lines = [element("tr", *(element("th", heading) for heading in headings))]
    lines += [element("tr", *(element("td", cell) for cell in row)) for row in rows]
    return element("div", element("table", *lines), class_=f"table {kind}".strip())


def write_page(path: str | Path, title: str, parts: Iterable[Markup], *, overwrite: bool) -> None:
    """Write the page, whole or not at all."""
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="generator" content="egljax {__version__}, report format 1">',
        '<link rel="icon" href="data:,">',
        element("title", title),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        element("h1", title),
        *parts,
        f"<footer>Made by egljax {__version__}.</footer>\n</body>\n</html>\n",
    ]
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_text("\n".join(page), encoding="utf-8", errors="backslashreplace")
