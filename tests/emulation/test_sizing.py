from dataclasses import replace

import pytest

from lowgear.emulation import sizing
from lowgear.errors import InputError
from lowgear.fleet.model import Objective
from tests.builders import application, fixed, fleet_of, server


def fleet(*, rate=1.0, threshold=1000.0, servers=1, **settings):
    hosts = tuple(server(f"s{number}", high=4, **settings) for number in range(servers))
    return fleet_of([application(fixed(1 / rate), fixed(1))], hosts, threshold)


@pytest.mark.parametrize(
    ("sized", "time_scale"),
    [
        (fleet(rate=1200, servers=20), 1200 / sizing.REQUEST_RATE),
        (fleet(rate=250), 250 / sizing.REQUEST_RATE_PER_CORE),
        (fleet(threshold=0.01), sizing.SHORTEST_THRESHOLD / 0.01),
    ],
)
def test_the_tightest_limit_sets_the_time_scale(sized, time_scale):
    assert sizing.choose_time_scale(sized) == pytest.approx(time_scale)


def test_least_requests_runs_slowly_enough_for_the_cores_that_have_workers():
    counted = replace(fleet(rate=60, cores=8, workers=2), balancing="least-requests")
    assert sizing.choose_time_scale(counted) == pytest.approx(1)  # 30 a second on each


def test_the_unit_of_time_does_not_change_the_run():
    seconds = fleet(rate=30, threshold=2)
    minutes = replace(seconds.with_traffic(60), slo=Objective(2 / 60, 0.05))
    scales = [sizing.choose_time_scale(each) for each in (seconds, minutes)]
    assert scales[1] == pytest.approx(60 * scales[0])
    assert len(set(map(sizing.default_requests, (seconds, minutes), scales))) == 1


@pytest.mark.parametrize(
    ("refused", "message"),
    [
        (fleet(servers=sizing.MAX_AGENTS), "too large.*51 agent processes.*lowgear simulate"),
        (fleet(servers=40, cores=256, rate=8000), "too large.*2,000 requests at once.*slice"),
        (fleet(low=1e-5), "server s0 .* smaller unit"),
    ],
)
def test_a_fleet_that_does_not_fit_is_refused_with_what_to_do(refused, message):
    with pytest.raises(InputError, match=f"^big.yaml.*{message}"):
        sizing.check_size(refused, "big.yaml")


def test_a_time_scale_that_no_machine_could_follow_is_refused():
    with pytest.raises(InputError, match=r"1,000,000 requests a second.* default here is 0.008"):
        sizing.check_time_scale(fleet(), 1e-6)
