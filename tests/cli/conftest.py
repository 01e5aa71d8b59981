import os
import shlex
from typing import NamedTuple

import numpy as np
import pytest

from egljax.cli import main
from tests.cli import stamp_files


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def said(self, kind):
        """The lines that are errors, or warnings."""
        return [line for line in self.err.splitlines() if line.startswith(f"egljax: {kind}: ")]


@pytest.fixture
def egljax(tmp_path, tmp_path_factory, monkeypatch, capsys):
    """Runs a command line in an empty folder, and keeps out of the user's cache."""
    monkeypatch.chdir(tmp_path)
    if "EGLJAX_CACHE" not in os.environ:
        monkeypatch.setenv("EGLJAX_CACHE", str(tmp_path_factory.getbasetemp() / "compiled"))

    def run(line):
        capsys.readouterr()
        return Run(main(shlex.split(line)), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def drawn():
    return stamp_files.drawn()


@pytest.fixture
def stamps(drawn, tmp_path):
    """Copies of the galaxies, PSFs and weights that it writes as cubes."""
    images, psfs = (pixels.copy() for pixels in drawn)
    weights = np.full_like(images, stamp_files.NOISE**-2)
    for name, pixels in {"galaxies": images, "psfs": psfs, "weights": weights}.items():
        stamp_files.write(tmp_path / f"{name}.fits", pixels)
    return images, psfs, weights
