"""The event loop against Ciw and against the reference simulator, request by request."""

import ciw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support.reference_servers import serve_alone
from lowgear.fleet.model import PowerFormula
from lowgear.simulation.servers.processor_sharing import RESPONSE
from lowgear.simulation.servers.queues import Queues
from tests.builders import server


def serve(host, ladder, times, works, blocks=1):
    """Give each request a feed of its own, so that the tallies hold its response time."""
    queues = Queues([host], [ladder], [len(times)], np.ones((len(times), 2)), 1, 1.0)
    start = 0.0
    for until in np.linspace(0, times[-1] + 1, blocks + 1)[1:]:
        places = np.arange(len(times))
        inside = (start <= times) & (times < until)
        queues.serve(times, works, np.column_stack([places, places + inside]), until)
        start = until
    queues.drain()
    return queues.tallies[:, 0, RESPONSE], queues.energy[0]


def serve_in_ciw(gaps, works, node_class, **node):
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps, np.inf])],
        service_distributions=[ciw.dists.Sequential(list(works))],
        **node,
    )
    peer = ciw.Simulation(network, node_class=node_class)
    peer.simulate_until_max_time(1e9)
    records = sorted(peer.get_all_records(), key=lambda record: record.id_number)
    return [record.exit_date - record.arrival_date for record in records]


def busy_traffic(cores):
    rng = np.random.default_rng(cores)
    return rng.lognormal(-0.5, 1, 1000), rng.lognormal(-0.6, 0.9, 1000) * cores


@pytest.mark.parametrize(("cores", "workers"), [(1, None), (3, None), (1, 3), (3, 5)])
def test_sharing_agrees_with_ciw(cores, workers):
    gaps, works = busy_traffic(cores)
    node = {"number_of_servers": [workers or float("inf")], "ps_thresholds": [cores]}
    ours, _ = serve(server(cores=cores, workers=workers), (1.0,), np.cumsum(gaps), works, blocks=7)
    assert ours == pytest.approx(serve_in_ciw(gaps, works, ciw.PSNode, **node), abs=1e-7)


@pytest.mark.parametrize(("cores", "workers"), [(1, 1), (3, 3), (8, 2)])
def test_waiting_in_order_agrees_with_ciw(cores, workers):
    gaps, works = busy_traffic(workers)
    ours, _ = serve(server(cores=cores, workers=workers), (1.0,), np.cumsum(gaps), works, blocks=7)
    theirs = serve_in_ciw(gaps, works, ciw.Node, number_of_servers=[workers])
    assert ours == pytest.approx(theirs, abs=1e-7)


@given(
    seed=st.integers(0, 2**32),
    cores=st.integers(1, 4),
    ladder=st.lists(st.floats(0.5, 8), min_size=1, max_size=6).map(sorted),
    delay=st.sampled_from([0.0, 0.05, 2.0]),
    blocks=st.integers(1, 9),
    workers=st.none() | st.integers(1, 6),
    active=st.sampled_from([None, 10.2]),
)
def test_agrees_with_the_reference(seed, cores, ladder, delay, blocks, workers, active):
    rng = np.random.default_rng(seed)
    times, works = np.cumsum(rng.exponential(1, 150)), rng.lognormal(0, 1.2, 150) * cores
    power = PowerFormula(10.0, 1.0, 3.0, active)
    host = server(cores=cores, switch_delay=delay, workers=workers, power=power)
    expected, energy = serve_alone(host, ladder, times, works)
    found, found_energy = serve(host, tuple(ladder), times, works, blocks)
    assert found == pytest.approx(expected, abs=1e-7)
    assert found_energy == pytest.approx(energy, abs=1e-6)
