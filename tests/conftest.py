import gc
import os
from pathlib import Path

import jax
import pytest

# Workers and subprocesses share compiled fits, and the user's own cache is left alone.
os.environ.setdefault("EGLJAX_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "egljax"))


def pytest_configure(config):
    # A kernel that falls back still gives the right result, so no other test would notice.
    config.addinivalue_line("filterwarnings", "error::egljax.backend.kernels.SlowPathWarning")


@pytest.fixture(scope="module", autouse=True)
def _spare_the_collector():
    # JAX's caches grow to millions of objects, and scanning them slows later tracing fourfold.
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("EGLJAX_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set EGLJAX_TEST_DATA to the folder of real test images")
    return Path(folder)


@pytest.fixture(scope="module")
def no_spikes():
    """For images so quiet that the ringing of GalSim's stars would be masked as spikes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("egljax.cleaning.artefacts.find_spikes", lambda _: [])
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def small_paper_stamps(monkeypatch):
    """Runs the paper's experiments on the size of stamp that other tests compile."""
    monkeypatch.setattr("egljax.experiments.paper.scene._SMALL_SIDE", 48)
