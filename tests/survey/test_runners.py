"""Clusters, kills and full disks: each must leave the catalogue of a plain run."""

import os
import resource
import signal
import subprocess
import sys

import pytest

from egljax import InputError
from egljax.survey import measure_field
from tests.survey.conftest import NATIVE, assert_same

KILLED_MIDWAY = """
import os, signal, sys
from egljax.survey import measure_field

def progress(stage, done, total):
    if (stage, done) == ("Fitting", 2):
        os.kill(os.getpid(), signal.SIGKILL)

measure_field(sys.argv[2:], pieces=sys.argv[1], progress=progress, psf=None, order=2)
"""


@pytest.fixture
def expected(images):
    return measure_field(images, **NATIVE).catalog


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_local_workers_give_the_same_catalogue(images, expected):
    pytest.importorskip("distributed")
    assert_same(measure_field(images, workers=1, **NATIVE).catalog, expected)


def test_a_cluster_survives_a_killed_worker(tmp_path, images, expected):
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    from egljax.survey.cluster import local_cluster

    with local_cluster(2) as cluster, distributed.Client(cluster) as client:
        workers = list(client.run(os.getpid).values())
        sockets = [
            s for pid in (os.getpid(), *workers) for s in psutil.Process(pid).net_connections()
        ]
        assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}

        def kill_one(stage, done, _total):
            if (stage, done) == ("Detecting", 1):
                os.kill(workers[0], signal.SIGKILL)

        address = cluster.scheduler_address
        result = measure_field(
            images, scheduler=address, pieces=tmp_path / "work", progress=kill_one, **NATIVE
        )
        assert workers[0] not in client.run(os.getpid, on_error="ignore").values()
    assert not result.failures
    assert_same(result.catalog, expected)


def test_a_killed_run_resumes(tmp_path, images, expected):
    work = tmp_path / "work"
    killed = subprocess.run([sys.executable, "-c", KILLED_MIDWAY, work, *images], check=False)
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(InputError, match="the setting order changed"):
        measure_field(images, pieces=work, **NATIVE | {"order": 3})
    steps = []
    result = measure_field(images, pieces=work, progress=lambda *step: steps.append(step), **NATIVE)
    assert steps[5:] == [("Detecting", 4, 4), *(("Fitting", done, 4) for done in (2, 3, 4))]
    assert_same(result.catalog, expected)
    images[1].write_bytes(images[0].read_bytes())
    with pytest.raises(InputError, match=r"ccd1\.fits changed"):
        measure_field(images, pieces=work, **NATIVE)


def test_a_full_disk_damages_nothing(tmp_path, images, expected):
    work, before, limits = tmp_path / "work", {}, resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_the_disk(stage, done, _total):
        if (stage, done) == ("Fitting", 2):
            before.update(contents(work))
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))

    try:
        with pytest.raises(OSError, match=r"cannot save work .* again to resume"):
            measure_field(images, pieces=work, progress=fill_the_disk, **NATIVE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(work) == before
    assert_same(measure_field(images, pieces=work, **NATIVE).catalog, expected)
