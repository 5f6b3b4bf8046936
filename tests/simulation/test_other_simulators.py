"""The event loop against Ciw and against the reference simulator, request by request."""

import ciw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support.reference_servers import serve_alone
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


@pytest.mark.parametrize("cores", [1, 3])
def test_agrees_with_ciw(cores):
    rng = np.random.default_rng(cores)
    gaps, works = rng.lognormal(-0.5, 1, 1500), rng.lognormal(-0.6, 0.9, 1500) * cores
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps, np.inf])],
        service_distributions=[ciw.dists.Sequential(list(works))],
        number_of_servers=[float("inf")],
        ps_thresholds=[cores],
    )
    peer = ciw.Simulation(network, node_class=ciw.PSNode)
    peer.simulate_until_max_time(1e9)
    records = sorted(peer.get_all_records(), key=lambda record: record.id_number)
    ours, _ = serve(server(cores=cores), (1.0,), np.cumsum(gaps), works, blocks=7)
    assert ours == pytest.approx([r.exit_date - r.arrival_date for r in records], abs=1e-7)


@given(
    seed=st.integers(0, 2**32),
    cores=st.integers(1, 4),
    ladder=st.lists(st.floats(0.5, 8), min_size=1, max_size=6).map(sorted),
    delay=st.sampled_from([0.0, 0.05, 2.0]),
    blocks=st.integers(1, 9),
)
def test_agrees_with_the_reference_on_ladders_and_delays(seed, cores, ladder, delay, blocks):
    rng = np.random.default_rng(seed)
    times, works = np.cumsum(rng.exponential(1, 150)), rng.lognormal(0, 1.2, 150) * cores
    host = server(cores=cores, switch_delay=delay)
    expected, energy = serve_alone(host, ladder, times, works)
    found, found_energy = serve(host, tuple(ladder), times, works, blocks)
    assert found == pytest.approx(expected, abs=1e-7)
    assert found_energy == pytest.approx(energy, abs=1e-6)
