from collections import Counter
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowgear_agent.balancer.routes import Backend, Endpoint, Route
from lowgear_agent.balancer.shares import cut_off, spread_evenly, weighted_ranges, without_dead

weights = st.lists(st.integers(0, 60), min_size=1, max_size=12).filter(any)


def endpoint(index):
    return Endpoint(ip_address("192.0.2.1"), 1 + index, "tcp")


def planned(counts, smooth):
    backends = [Backend(f"s{i}", endpoint(i), n / sum(counts)) for i, n in enumerate(counts)]
    bunched = [i for i, n in enumerate(counts) for _ in range(n)]
    return Route("web", endpoint(99), tuple(backends), tuple(bunched) if smooth else ())


def worst_lag(sequence):
    """How far any index ever is from its fair number of picks, times the length."""
    totals, seen, worst = Counter(sequence), Counter(), 0
    for slot, index in enumerate(sequence, 1):
        seen[index] += 1
        worst = max(worst, *(abs(seen[i] * len(sequence) - n * slot) for i, n in totals.items()))
    return worst


@given(weights)
def test_an_even_spread_keeps_each_within_one_pick_of_its_share(counts):
    wanted = {i: n for i, n in enumerate(counts) if n}
    sequence = spread_evenly(wanted)
    assert Counter(sequence) == wanted
    assert worst_lag(sequence) < len(sequence)


@given(weights, st.sets(st.integers(0, 11)), st.booleans())
def test_the_pool_is_never_empty_and_prefers_the_plan_to_standbys(counts, dead, smooth):
    route = planned(counts, smooth)
    programmed = without_dead(route, {endpoint(i) for i in dead})
    living = set(range(len(counts))) - dead
    in_plan = {i for i, n in enumerate(counts) if n}
    weighted = {i for i, backend in enumerate(programmed.backends) if backend.share}
    assert weighted == (in_plan & living or living or in_plan)
    assert sum(backend.share for backend in programmed.backends) == pytest.approx(1)
    assert set(programmed.sequence) == (weighted if smooth else set())
    if weighted == in_plan:
        assert programmed == route
    elif smooth:
        assert worst_lag(programmed.sequence) < len(programmed.sequence)


def test_survivors_keep_their_proportions():
    programmed = without_dead(planned([5, 3, 2, 0], smooth=True), {endpoint(0)})
    assert [backend.share for backend in programmed.backends] == pytest.approx([0, 0.6, 0.4, 0])
    assert Counter(programmed.sequence) == {1: 3, 2: 2}


@given(st.lists(st.floats(0, 1) | st.just(0.0), min_size=1).filter(lambda x: sum(x) > 0.01))
def test_the_ranges_cover_each_number_once_and_in_proportion(shares):
    ranges = weighted_ranges(shares, 10**9)
    edges = [edge for numbers in ranges.values() for edge in (numbers.start, numbers.stop)]
    assert (edges[0], edges[-1]) == (0, 10**9)
    assert edges[1:-1:2] == edges[2:-1:2]
    for index, share in enumerate(shares):
        assert abs(len(ranges.get(index, ())) - share / sum(shares) * 10**9) < 1.01
        assert share or index not in ranges


def serving(application, listener, *backends):
    """The last of several back ends is a standby."""
    shares = [1] + [0] * (len(backends) - 1)
    pool = (Backend(f"s{i}", endpoint(i), x) for i, x in zip(backends, shares, strict=True))
    return Route(application, endpoint(listener), tuple(pool))


@pytest.mark.parametrize(
    ("new", "refused"),
    [
        (serving("web", 80, 8, 9), True),
        (serving("web", 80, 7), True),  # keeps only the one that was dead
        (serving("renamed", 80, 8), True),
        (serving("web", 88, 8), True),
        (serving("down", 80, 8), True),  # takes over the clients of web
        (serving("web", 80, 8, 1), False),
        (serving("web", 80, 2), False),
        (serving("down", 81, 8), False),
        (serving("new", 82, 8), False),
    ],
)
def test_only_a_change_from_some_living_back_ends_to_none_cuts_off(new, refused):
    old = [serving("web", 80, 7, 1), serving("down", 81, 7)]
    dead = {endpoint(i) for i in (7, 8, 9)}
    assert cut_off(old, [new], dead) == ([new] if refused else [])
    assert cut_off([], [new], dead) == cut_off(old, old, dead) == cut_off(old, [], dead) == []
