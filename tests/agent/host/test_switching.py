"""Which switches are made: never a late rise, and only falls that pay."""

import random
import threading
import time
from collections import deque
from contextlib import closing
from itertools import accumulate
from types import SimpleNamespace

import pytest

from lowgear_agent.host.cpufreq.files import SETSPEED, PolicyFiles
from lowgear_agent.host.cpufreq.processor import Processor
from tests.agent.harness import speeds
from tests.waiting import until

LADDER = (1_200_000, 1_500_000, 1_800_000, 2_100_000)


@pytest.fixture
def driver(monkeypatch):
    """A clock for SpeedControl that moves only when told, and by `seconds` at each write."""
    driver = SimpleNamespace(now=0.0, seconds=0.00001, writes=0, on_write=lambda: None)
    write = PolicyFiles.write

    def slow_write(files, name, value, **options):
        write(files, name, value, **options)
        if name == SETSPEED:
            driver.now += driver.seconds
            driver.writes += 1
            driver.on_write()

    def sleep(seconds):
        driver.now += seconds + 1e-6

    monkeypatch.setattr(PolicyFiles, "write", slow_write)
    clock = SimpleNamespace(monotonic=lambda: driver.now, sleep=sleep)
    monkeypatch.setattr("lowgear_agent.host.cpufreq.speed_control.time", clock)
    return driver


@pytest.fixture
def processor(bare_host, driver):
    for cpu in range(48):
        bare_host.add_table_policy([cpu])
    bare_host.state_dir.mkdir()
    with closing(Processor(bare_host.machine, None, bare_host.state_dir)) as processor:
        yield processor


def all_speeds(host):
    return {host.khz(cpu) for cpu in host.cpus}


@pytest.mark.parametrize("planned", [LADDER[::3], LADDER])
def test_rapid_requests_cost_little_and_never_run_below_the_plan(
    bare_host, driver, processor, planned
):
    processor.run_at(planned, cores=1)
    rng, count, driver.writes = random.Random(1), 0, 0
    while driver.now < 5:
        driver.now += rng.expovariate(2000)
        count = max(0, min(4, count + rng.choice([-1, -1, 1])))
        processor.speed_control.follow_count(count)
        assert min(bare_host.khz(0), bare_host.khz(47)) >= planned[min(count, len(planned) - 1)]
    assert driver.writes * driver.seconds < 0.013 * driver.now

    processor.speed_control.follow_count(0)
    driver.now += 1
    until(lambda: all_speeds(bare_host) == {planned[0]})


def test_quiet_periods_too_short_to_pay_soon_bring_no_switch_at_all(driver, processor):
    processor.run_at(LADDER[::3], cores=1)
    for number in range(4000):
        driver.now += 0.0005
        driver.writes *= number != 100
        processor.speed_control.follow_count(number % 2)
    assert driver.writes == 0


def test_real_idle_spells_are_spent_at_the_idle_speed_from_their_start(
    bare_host, driver, processor
):
    processor.run_at(LADDER[::3], cores=1)
    for _ in range(30):
        for count, khz, seconds in [(1, LADDER[-1], 0.002), (0, LADDER[0], 0.1)]:
            processor.speed_control.follow_count(count)
            assert all_speeds(bare_host) == {khz}
            driver.now += seconds


@pytest.mark.parametrize("request_seconds", [0.0001, 0.0005, 0.003])
def test_counts_are_batched_only_at_the_top_speed_and_work_is_still_measured(
    bare_host, driver, processor, request_seconds
):
    processor.run_at(LADDER[::3], cores=48)
    speed_control, rng = processor.speed_control, random.Random(2)
    starts = list(accumulate(rng.expovariate(1000) for _ in range(10_000)))
    events = deque(sorted([(t, 1) for t in starts] + [(t + request_seconds, -1) for t in starts]))
    count = wakes = 0
    usages = []
    while events:
        driver.now = max(driver.now, events[0][0])
        arrivals = 0
        while events and events[0][0] <= driver.now:
            change = events.popleft()[1]
            count, arrivals = count + change, arrivals + (change > 0)
        told, wakes = driver.now, wakes + 1
        speed_control.follow_count(count, arrivals)
        assert driver.now < told + 0.0005 or bare_host.khz(0) == LADDER[-1]
        if driver.now > 0.2 * (len(usages) + 1):
            usages.append(speed_control.take_usage())
    usages.append(speed_control.take_usage())
    assert wakes < 8000
    busy = sum(usage.core_seconds for usage in usages)
    assert busy == pytest.approx(len(starts) * request_seconds, rel=0.1)


def test_a_fall_gives_way_to_a_rise(bare_host, driver, processor):
    speed_control = processor.speed_control
    speed_control.allow(0.0006)  # enough for a rise, but not for a fall and then a rise
    processor.run_at(LADDER[::3], cores=1)
    request = threading.Thread(target=speed_control.follow_count, args=[1])

    def arrive_during_the_third_write():
        if driver.writes == 3:
            request.start()
            time.sleep(0.1)

    driver.writes, driver.on_write = 0, arrive_during_the_third_write
    speed_control.follow_count(0)
    until(lambda: speed_control.count == 1)
    request.join()
    assert (driver.writes, all_speeds(bare_host)) == (6, {LADDER[-1]})


@pytest.mark.parametrize("ladder", [[], [1.5, 1.8]])
def test_a_host_too_slow_for_its_plan_stays_up_and_says_what_to_plan_with(
    host, driver, serve, ladder
):
    driver.seconds = 0.003
    server = serve()
    server.apply(speeds(1, ladder=ladder, switch_delay_seconds=0.002))
    for count in (0, 1):
        server.tell(count)
        assert host.khz() == 1_800_000
    assert "allows 2 ms" in server.warnings() and "`switch_delay: 5ms`" in server.warnings()
    server.apply(speeds(2, ladder=ladder, switch_delay_seconds=0.005))
    server.tell(0)
    until(lambda: host.khz() == 1_200_000)
    assert server.warnings() == ""


@pytest.mark.parametrize(("threshold", "khz"), [(0.1, 1_800_000), (1, 1_200_000)])
def test_a_plan_without_a_delay_gets_a_hundredth_of_its_threshold(
    host, driver, serve, threshold, khz
):
    driver.seconds = 0.003
    server = serve()
    server.apply(speeds(threshold_seconds=threshold))
    server.tell(0)
    assert host.khz() == khz


def test_a_driver_that_becomes_slow_is_noticed_and_so_is_its_recovery(host, driver, serve):
    server = serve()
    server.apply(speeds(switch_delay_seconds=0.002))
    driver.seconds = 0.003
    for count in (0, 1, 0, 1, 0, 1, 0):
        driver.now += 1
        server.tell(count)
    assert host.khz() == 1_800_000 and "cannot be switched so soon" in server.warnings()
    driver.seconds = 0.00001
    until(lambda: server.tell(0) or host.khz() == 1_200_000)
    assert server.warnings() == ""


def test_timing_switches_ends_in_no_fall_if_a_request_came_meanwhile(bare_host, driver, processor):
    def note_speed():
        if not written:
            speed_loop.start()
            until(lambda: speed_control._newest_count == 1)
        written.append(bare_host.khz(0))

    speed_control, written = processor.speed_control, []
    speed_loop = threading.Thread(target=speed_control.follow_count, args=[1])
    processor.run_at(LADDER[::3], cores=1)
    speed_control.follow_count(0)
    driver.on_write = note_speed
    speed_control.time_switches()
    speed_loop.join()
    driver.on_write = lambda: None
    assert min(written) == LADDER[3]
