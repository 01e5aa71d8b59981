import io
import sys

import numpy as np
import pytest

from egljax.cli import COMMANDS, main
from egljax.cli.show import print_rows
from tests.io.files import tan, write


def printed(monkeypatch, encoding, *arguments):
    """The status, and the text on stdout and on stderr."""
    streams = [io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2)]
    monkeypatch.setattr(sys, "stdout", streams[0])
    monkeypatch.setattr(sys, "stderr", streams[1])
    return main(arguments), *(stream.buffer.getvalue().decode(encoding) for stream in streams)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("cp1252", ["6×4", '0.2000"', "sigma"]), ("ascii", ["6x4", "deg"]), ("utf-8", ["″", "σ"])],
)
def test_a_report_is_transliterated(tmp_path, monkeypatch, encoding, words):
    ones = np.ones((4, 6))
    path = write(tmp_path / "a.fits", (ones, tan() | {"EXTNAME": "SCI"}), (ones, "WHT"))
    status, out, _ = printed(monkeypatch, encoding, "inspect", path)
    assert status == 0 and all(word in out for word in words)


def test_an_error_is_transliterated(monkeypatch):
    status, _, error = printed(monkeypatch, "ascii", "inspect", "10⁻¹²_é_銀\udcff.fits")
    assert status == 1 and r"10^-12_e_\u9280\udcff.fits" in error


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_is_transliterated(monkeypatch, command):
    status, out, _ = printed(monkeypatch, "ascii", command, "--help")
    assert status == 0 and "Usage" in out and "\\u" not in out


@pytest.mark.parametrize("streamed", [False, True])
def test_rows_are_printed_in_columns(capsys, streamed):
    rows = [{"fit": "[b]", "n": 12000, "m": 1.234}, {"fit": "other", "n": 1, "m": np.nan}]
    print_rows(iter(rows) if streamed else rows, left=["fit"])
    lines = capsys.readouterr().out.splitlines()
    cells = [["fit", "n", "m"], ["[b]", "12,000", "1.23"], ["other", "1", "-"]]
    assert [line.split() for line in lines] == cells and len(set(map(len, lines))) == 1
