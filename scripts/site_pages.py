"""Hooks for MkDocs: the README and the notebooks become pages, and equations become MathML.

Links are written for a reader of the repository, so those that leave docs/ are turned here.
"""

import html
import importlib
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
_PAGES = {"README.md": "index.md", "CHANGELOG.md": None, "CONTRIBUTING.md": None}
_DOWNLOADS = ("LICENSE", "CITATION.cff", "scripts/slurm_*", "notebooks/*.ipynb")
_MEMBERS = re.compile(r"^<!-- members of ([\w.]+) -->$", re.MULTILINE)
_EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]]</\2>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add what lies outside docs/."""
    for name, content in _outside():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: object, **_: object) -> str:
    """List each module's public names, and turn the links."""
    if page.file.generated_by is None:
        markdown = _linked(markdown, "../", "")
    return _MEMBERS.sub(lambda found: _members(found[1]), markdown)


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, with no script and no network."""

    def drawn(found: re.Match[str]) -> str:
        display = "inline" if found[2] == "span" else "block"
        return f"{found[1]}{convert(html.unescape(found[3]), display=display)}</{found[2]}>"

    return _EQUATION.sub(drawn, content)


def _outside() -> Iterator[tuple[str, str | bytes]]:
    for name, page in _PAGES.items():
        yield page or name, _linked((ROOT / name).read_text("utf-8"), "docs/", "")
    for path in (path for pattern in _DOWNLOADS for path in ROOT.glob(pattern)):
        yield path.relative_to(ROOT).as_posix(), path.read_bytes()
    for path in ROOT.glob("notebooks/*.ipynb"):
        text, made = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        text = _linked(text, "../docs/", "../") + f"\n\n[Download this notebook]({path.name})\n"
        yield f"notebooks/{path.stem}.md", text
        yield from ((f"notebooks/{name}", picture) for name, picture in made["outputs"].items())


def _linked(markdown: str, folder: str, instead: str) -> str:
    markdown = markdown.replace(f"]({folder}", f"]({instead}").replace("](README.md", "](index.md")
    return re.sub(r"(\]\([^)\s]+)\.ipynb\)", r"\1.md)", markdown)


_listed: dict[int, str] = {}


def _members(name: str) -> str:
    """Functions, then classes, each under the first module that offers it."""
    module = importlib.import_module(name)
    members = {f"{name}.{key}": getattr(module, key) for key in module.__all__}
    paths = [
        path
        for path in sorted(members, key=lambda path: (isinstance(members[path], type), path))
        if callable(members[path]) and _listed.setdefault(id(members[path]), path) == path
    ]
    return "\n\n".join([module.__doc__.replace("``", "`"), *(f"::: {path}" for path in paths)])
