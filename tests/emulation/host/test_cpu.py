import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support.reference_servers import serve_alone
from lowgear.emulation.host.cpu import EmulatedCpu
from lowgear.fleet.model import PowerTable, Sleep
from tests.builders import server


def loaded(works, speed, **settings):
    processor = EmulatedCpu(server(low=1, high=4, **settings), speed, time=0.0)
    for number, work in enumerate(works):
        processor.admit(work, number)
    return processor


def assert_ends(processor, expected):
    for job, end in expected:
        assert processor.run_events(end + 1e-9) == [job]
        assert processor.time == pytest.approx(end)


def test_requests_share_one_core_equally():
    assert_ends(loaded([2, 6], speed=2), [(0, 2), (1, 4)])


def test_a_request_never_gets_more_than_one_core():
    assert_ends(loaded([2, 4, 8], speed=2, cores=2), [(0, 1.5), (1, 2.5), (2, 4.5)])


def test_requests_beyond_the_workers_wait_in_order_and_count_as_present():
    processor = loaded([4, 6, 1, 0.5], speed=1, cores=4, workers=2)
    assert processor.present == 4
    assert_ends(processor, [(0, 4), (2, 5), (3, 5.5), (1, 6)])


def test_a_server_sleeps_until_its_first_request():
    table = PowerTable(idle=40, loaded=((1, 60), (4, 120)))
    processor = EmulatedCpu(server(power=table, sleep=Sleep(5, 100, 50)), 1, time=0.0, asleep=True)
    processor.run(2)
    processor.admit(1, "request")
    assert processor.run(6) == ["request"]
    assert (processor.usage.energy, processor.usage.asleep) == (2 * 5 + 60 + 3 * 40, 2)


@given(st.integers(0, 2**32), st.integers(1, 4), st.none() | st.integers(1, 6))
def test_workers_and_active_power_agree_with_the_reference(seed, cores, workers):
    rng = np.random.default_rng(seed)
    times, works = np.cumsum(rng.exponential(1, 40)), rng.lognormal(0, 1, 40) * cores
    table = PowerTable(idle=40, loaded=((0.5, 60), (8, 120)), active=55)
    host = server(cores=cores, workers=workers, power=table)
    responses, energy = serve_alone(host, (2.0,), times, works)
    processor, ended = EmulatedCpu(host, 2.0, time=0.0), []
    for number, (time, work) in enumerate(zip(times, works, strict=True)):
        ended += processor.run(time)
        processor.admit(work, number)
    ended += processor.run_events(1e6)
    assert ended == np.argsort(times + responses).tolist()
    assert processor.time == pytest.approx(max(times + responses))
    assert processor.usage.energy - 40 * processor.time == pytest.approx(energy)


def test_a_rise_waits_for_the_switching_delay():
    processor = loaded([5], speed=1, switch_delay=1)
    processor.ask(4)
    assert processor.run(1.9) == []
    assert_ends(processor, [(0, 2)])


def test_a_fall_is_immediate_and_cancels_a_pending_rise():
    processor = loaded([4], speed=2, switch_delay=1)
    processor.ask(4)
    processor.run(0.5)
    processor.ask(1)
    assert_ends(processor, [(0, 3.5)])


def test_a_table_charges_by_the_share_of_busy_cores():
    table = PowerTable(idle=40, loaded=((1, 60), (4, 120)))
    processor = loaded([2], speed=2, cores=4, power=table)
    processor.run(3)
    assert processor.usage.energy == pytest.approx(1 * (40 + (80 - 40) / 4) + 2 * 40)
    assert processor.usage.busy == pytest.approx(1 / 4)


@pytest.mark.parametrize(("speed", "power"), [(1, 11), (3, 37)])
def test_an_idle_core_costs_what_its_speed_costs_under_a_formula(speed, power):
    processor = loaded([], speed)
    processor.run(2)
    assert processor.usage.energy == pytest.approx(2 * power)


@given(
    st.lists(st.tuples(st.floats(0, 2), st.floats(0, 5), st.floats(1, 4)), min_size=1, max_size=30),
    st.integers(1, 4),
    st.sampled_from([0, 0.3]),
)
def test_every_request_ends_once_and_no_work_is_lost_or_invented(requests, cores, delay):
    gaps, works, speeds = zip(*requests, strict=True)
    processor = loaded([], speed=1, cores=cores, switch_delay=delay)
    ended = []
    for number, time in enumerate(itertools.accumulate(gaps)):
        ended += processor.run(time)
        processor.admit(works[number], number)
        processor.ask(speeds[number])
    ended += processor.run(1000)
    assert sorted(ended) == list(range(len(requests)))
    assert processor.usage.work * cores == pytest.approx(math.fsum(works), abs=1e-9)
