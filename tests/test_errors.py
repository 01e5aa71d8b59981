import shlex
import sys
import tomllib
from pathlib import Path

import pytest

from egljax.errors import MissingExtraError, import_extra

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize("extra", ["plot", "survey", "dask"])
def test_a_missing_extra_is_named_with_a_command_that_installs_its_packages(extra):
    with pytest.raises(MissingExtraError, match=rf"needs absent, .*egljax\[{extra}\]") as caught:
        import_extra("absent.part", extra)
    command = shlex.split(str(caught.value).split("  ")[1])
    assert command[:4] == [sys.executable, "-m", "pip", "install"]
    assert sorted(command[4:]) == sorted(PROJECT["optional-dependencies"][extra])
