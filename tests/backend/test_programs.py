"""Whole-array programs that are kept on disk."""

import os
import subprocess
import sys

SCRIPT = """
import jax.numpy as jnp
import numpy as np
from egljax.backend.programs import program

@program
def inverse(matrix):
    return jnp.linalg.inv(matrix)

print(inverse(np.diag([2.0, 4.0]).astype(np.float32)).sum())
"""


def test_a_program_from_disk_can_call_lapack(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"EGLJAX_CACHE": str(tmp_path / "cache")}
    for _ in ("compiled", "loaded"):
        printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment)
        assert float(printed) == 0.75
