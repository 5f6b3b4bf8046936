"""Simulations on a real local Dask cluster."""

import os
import signal

import pytest
from distributed import Client, LocalCluster

from lowgear import PlanningError, plan
from tests.builders import paper_fleet

ARGUMENTS = {"effort": 0.02, "seed": 3}


def test_a_cluster_gives_the_same_policy_also_when_a_worker_is_killed():
    alone = plan(paper_fleet(), **ARGUMENTS)
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        assert plan(paper_fleet(), scheduler=cluster.scheduler_address, **ARGUMENTS) == alone
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one_midway(stage, done):
            if stage == "Tuning speeds" and done > 0.32 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        address = cluster.scheduler_address
        assert (
            plan(paper_fleet(), scheduler=address, progress=kill_one_midway, **ARGUMENTS) == alone
        )
        assert not victims


def test_a_bad_address_is_one_clear_error():
    with pytest.raises(PlanningError, match="Cannot reach a Dask scheduler"):
        plan(paper_fleet(), scheduler="nonsense://127.0.0.1:1", **ARGUMENTS)
