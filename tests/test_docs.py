"""The manual's examples run, its links lead somewhere, and its tables are current."""

import inspect
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import egljax

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FENCE = re.compile(r"^(<!-- not run -->\s*)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(text):
    """The Python blocks as one script, each on the lines that it has in the page."""
    script = ""
    for block in FENCE.finditer(text):
        if block[2] == "python" and not block[1]:
            script += "\n" * (text.count("\n", 0, block.start(3)) - script.count("\n")) + block[3]
    return script


def prose(path):
    text = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
        text = "\n".join("".join(cell["source"]) for cell in cells)
    return FENCE.sub("", text)


def broken_links(path):
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for link in re.findall(r"\]\(([^)\s:]+)\)", re.sub(r"`[^`\n]*`", "", prose(path))):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        made_later = anchor.startswith("egljax.")  # the site's build checks these
        if not target.exists() or (anchor and not made_later and anchor not in anchors(target)):
            yield link


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path):
    # A process of its own, since an example may change JAX's settings.
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(examples(page.read_text("utf-8")), "utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def public_examples():
    for module in (egljax, *(getattr(egljax, name) for name in egljax._SUBPACKAGES.split())):
        for member in (getattr(module, name) for name in module.__all__):
            if callable(member) and (script := examples(inspect.getdoc(member) or "")):
                yield member.__name__, script


@pytest.mark.slow
@pytest.mark.filterwarnings("error::egljax.InputWarning")
@pytest.mark.parametrize("name", EXAMPLES := dict(public_examples()))
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(examples((ROOT / "docs/api.md").read_text("utf-8")) + EXAMPLES[name], {})


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_resolve(page):
    assert not list(broken_links(page))


def test_tables_are_current():
    pages = runpy.run_path(str(ROOT / "scripts/write_tables.py"))["pages"]()
    stale = [path.name for path, text in pages.items() if path.read_text("utf-8") != text]
    assert not stale, "run  python scripts/write_tables.py"


def test_the_checks_see_what_they_should(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `b`, c\n[1](#a-b-c) [2](#d) [3](page.md) [4](lost.md) [5](https://example.org)\n"
        "```python\none\n```\n<!-- not run -->\n```python\ntwo\n```\n```\nthree\n```\n"
    )
    assert list(broken_links(page)) == ["#d", "lost.md"]
    assert examples(page.read_text()) == "\n\n\none\n"
