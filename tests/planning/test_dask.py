"""Simulations on a real local Dask cluster."""

import pytest
from distributed import Client, LocalCluster

from lowgear import PlanningError, plan
from tests.builders import paper_fleet

ARGUMENTS = {"effort": 0.02, "seed": 3}


def test_a_cluster_gives_the_same_policy():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    threads = LocalCluster(host="127.0.0.1", protocol="tcp://", processes=False, **settings)
    with threads as cluster, Client(cluster) as client:
        there = plan(paper_fleet(), scheduler=cluster.scheduler_address, **ARGUMENTS)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert there == plan(paper_fleet(), **ARGUMENTS)


def test_a_bad_address_is_one_clear_error():
    with pytest.raises(PlanningError, match="Cannot reach a Dask scheduler"):
        plan(paper_fleet(), scheduler="nonsense://127.0.0.1:1", **ARGUMENTS)
