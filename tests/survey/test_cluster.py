"""Workers that die: only the task that kills them fails, and no run waits for ever."""

import os
import time

import pytest

distributed = pytest.importorskip("distributed")
cluster = pytest.importorskip("egljax.survey.cluster")


def task(number):
    time.sleep(0.1)
    if number == 0:
        os._exit(1)
    return number


@pytest.mark.slow
def test_a_task_that_kills_its_workers_takes_no_other_with_it():
    with cluster.open_cluster(2, None) as run:
        outcomes = dict(run(task, [(number,) for number in range(8)]))
    assert "every worker that tried it died" in outcomes.pop(0).error
    assert {place: outcome.value for place, outcome in outcomes.items()} == {
        n: n for n in range(1, 8)
    }


def test_a_run_whose_workers_are_all_gone_says_so(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 1.0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    local |= {"worker_dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **local) as workers,
        workers.get_client() as client,
    ):
        run = cluster.ClusterRunner(client)
        assert [outcome.value for _, outcome in run(abs, [(-2,)])] == [2]
        workers.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        with pytest.raises(ConnectionError, match="all the Dask workers are gone"):
            list(run(abs, [(-2,)]))
