"""The servers of reference_servers.py, for runs that are too long to keep every request.

These stop and go on under another policy, and only count their requests. A surge may leave tens of
thousands on one host, so work is not taken off each: a host's `progress` is the work that any one
running request has had, and a request ends when that reaches its mark.
"""

from typing import NamedTuple

import numba
import numpy as np

from benchmarks.support.reference_servers import least_requests

MARK, ARRIVAL, DESK = range(3)  # of a request. While it waits, MARK holds its work
FIRST_ROOM = 64
HOST = np.dtype(
    [(name, float) for name in ("clock", "progress", "rate", "watts", "energy", "rises_at")]
    + [(name, np.int64) for name in ("running", "waiting", "first_waiting")]
)


class Hosts(NamedTuple):
    """All that lasts from one policy to the next. A desk is one application on one balancer."""

    states: np.ndarray  # a HOST for each
    due: np.ndarray  # until then, nothing changes on a host unless a request comes
    heaps: np.ndarray  # by host: its running requests, the lowest mark first
    rings: np.ndarray  # by host: those that wait for a worker
    opened: np.ndarray  # by desk and host
    last_pick: np.ndarray  # by desk and host
    picks: np.ndarray  # one number: how many requests have come


class Tally(NamedTuple):
    """Requests by the period in which they came. Columns are the hosts, then the applications."""

    cuts: np.ndarray  # the edges of the periods
    column_of_desk: np.ndarray
    thresholds: np.ndarray
    late: np.ndarray
    came: np.ndarray


def empty_hosts(count, desks, rng):
    return Hosts(
        np.zeros(count, HOST),
        np.full(count, np.inf),
        np.zeros((count, FIRST_ROOM, 3)),
        np.zeros((count, FIRST_ROOM, 3)),
        np.zeros((desks, count), np.int64),
        np.array([-1 - rng.permutation(count) for _ in range(desks)]),
        np.zeros(1, np.int64),
    )


def serve_until(hosts, tally, setting, requests, until):
    """The hosts at `until`, after `requests`: their times, works, desks, and dice in [0, 1)."""
    while True:
        taken = _serve(*hosts, *tally, *setting.hardware, *setting[1:], *requests, until)
        if taken == len(requests[0]):
            return hosts
        requests = [column[taken:] for column in requests]
        hosts = hosts._replace(
            heaps=_with_room(hosts.heaps, hosts.states["running"]),
            rings=_with_room(hosts.rings, hosts.states["waiting"]),
        )


def _with_room(places, used):
    # A ring that is followed by a copy of itself is still in order.
    return np.tile(places, (1, 2, 1)) if used.max() == places.shape[1] else places


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _serve(
    states, due, heaps, rings, opened, last_pick, picks,
    cuts, column_of_desk, thresholds, late, came,
    speeds, loaded, idle, active, cores, workers, delay,
    resting, weights, shares,
    times, works, desks, dice, until,
):  # fmt: skip
    """How many requests it took: all, unless a host ran out of room."""
    count, by_weights = len(states), weights.any()

    def work_until(host, time):
        state = states[host]
        state.progress += (time - state.clock) * state.rate
        state.energy += (time - state.clock) * state.watts
        state.clock = time

    def look_ahead(host):
        state = states[host]
        if state.running:
            rung = 1 if state.clock >= state.rises_at else 0
            busy = min(state.running, cores[host])
            state.rate = speeds[host, rung] * busy / state.running
            state.watts = active[host] + busy / cores[host] * (loaded[host, rung] - active[host])
            end = state.clock + max(heaps[host, 0, MARK] - state.progress, 0.0) / state.rate
            due[host] = end if rung else min(end, state.rises_at)
            if rung:
                state.rises_at = -np.inf  # so that what is due is not taken for the rise
        else:
            state.progress, state.rate, state.watts, due[host] = 0.0, 0.0, resting[host], np.inf

    def put(places, host, place, mark, arrival, desk):
        places[host, place, MARK] = mark
        places[host, place, ARRIVAL] = arrival
        places[host, place, DESK] = desk

    def get(places, host, place):
        return places[host, place, MARK], places[host, place, ARRIVAL], places[host, place, DESK]

    def move(host, source, target):
        mark, arrival, desk = get(heaps, host, source)
        put(heaps, host, target, mark, arrival, desk)

    def start(host, work, arrival, desk):
        state = states[host]
        place, mark = state.running, state.progress + work
        while place and heaps[host, (place - 1) // 2, MARK] > mark:
            move(host, (place - 1) // 2, place)
            place = (place - 1) // 2
        put(heaps, host, place, mark, arrival, desk)
        state.running += 1

    def remove_first(host):
        states[host].running -= 1
        last, place, child = states[host].running, 0, 1
        while child < last:
            child += heaps[host, child + 1, MARK] < heaps[host, child, MARK]
            if heaps[host, child, MARK] >= heaps[host, last, MARK]:
                break
            move(host, child, place)
            place, child = child, 2 * child + 1
        move(host, last, place)

    def finish(host):
        state, arrival, desk = states[host], heaps[host, 0, ARRIVAL], int(heaps[host, 0, DESK])
        for column in (host, column_of_desk[desk]):
            if state.clock - arrival >= thresholds[column]:
                late[np.searchsorted(cuts, arrival, side="right") - 1, column] += 1
        opened[desk, host] -= 1
        remove_first(host)
        if state.waiting:
            work, since, its_desk = get(rings, host, state.first_waiting)
            start(host, work, since, its_desk)
            state.first_waiting = (state.first_waiting + 1) % rings.shape[1]
            state.waiting -= 1

    for host in range(count):  # the setting may be new
        look_ahead(host)
    period = 0
    for request in range(len(times) + 1):
        now = times[request] if request < len(times) else until
        for host in range(count):
            while due[host] <= now and states[host].running:
                work_until(host, due[host])
                if due[host] != states[host].rises_at:
                    finish(host)
                look_ahead(host)
        if request == len(times):
            break
        desk = desks[request]
        if by_weights:
            host = least_requests(opened, weights, last_pick, desk)
        else:
            host = np.searchsorted(shares[desk], dice[request], side="right")
        state = states[host]
        must_wait = state.running == workers[host]
        if state.waiting == rings.shape[1] if must_wait else state.running == heaps.shape[1]:
            return request
        work_until(host, now)
        if not state.running:
            state.rises_at = now + delay[host]
        if must_wait:
            place = (state.first_waiting + state.waiting) % rings.shape[1]
            put(rings, host, place, works[request], now, desk)
            state.waiting += 1
        else:
            start(host, works[request], now, float(desk))
        look_ahead(host)
        opened[desk, host] += 1
        last_pick[desk, host] = picks[0]
        picks[0] += 1
        while now >= cuts[period + 1]:
            period += 1
        came[period, host] += 1
        came[period, column_of_desk[desk]] += 1
    if until < np.inf:
        for host in range(count):
            work_until(host, until)
    return len(times)
