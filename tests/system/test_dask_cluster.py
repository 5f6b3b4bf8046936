"""Simulations on a Dask cluster of real processes."""

import os
import signal

from distributed import Client, LocalCluster

from lowgear import plan
from tests.builders import paper_fleet

ARGUMENTS = {"effort": 0.02, "seed": 3}


def test_a_cluster_gives_the_same_policy_also_when_a_worker_is_killed():
    alone = plan(paper_fleet(), **ARGUMENTS)
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one_midway(stage, done):
            if stage == "Tuning speeds" and done > 0.32 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        address = cluster.scheduler_address
        assert (
            plan(paper_fleet(), scheduler=address, progress=kill_one_midway, **ARGUMENTS) == alone
        )
        assert not victims
