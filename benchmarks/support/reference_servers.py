"""The reference simulator's servers and its least-requests balancers.

Each server keeps its requests in a line, in order of arrival, and takes the work that it has done
off each running request at every event. A balancer looks at every server for every request.
"""

from typing import NamedTuple

import numba
import numpy as np

NOBODY = -1


class Hardware(NamedTuple):
    """A row for each server. Rung 0 is its idle speed, in force until a rise takes effect."""

    speeds: np.ndarray  # by rung; a short ladder repeats its last speed
    loaded: np.ndarray  # by rung: the power with every core busy
    idle: np.ndarray
    active: np.ndarray
    cores: np.ndarray
    workers: np.ndarray
    delay: np.ndarray


def hardware_of(servers, ladders):
    height = max(map(len, ladders))
    speeds = [
        [server.speed.min, *ladder, *[ladder[-1]] * (height - len(ladder))]
        for server, ladder in zip(servers, ladders, strict=True)
    ]
    return Hardware(
        np.array(speeds, float),
        np.array([s.loaded_power(row) for s, row in zip(servers, speeds, strict=True)]),
        np.array([s.idle_power for s in servers], float),
        np.array([s.active_power for s in servers], float),
        np.array([s.cores for s in servers]),
        np.array([s.workers or np.iinfo(np.int64).max for s in servers]),
        np.array([s.switch_delay for s in servers], float),
    )


def serve_alone(server, ladder, times, works, metered=(0.0, np.inf)):
    """One server's response times, and its energy above idle."""
    hardware, desks = hardware_of([server], [ladder]), np.zeros(len(times), np.int64)
    weights, last_pick = np.ones((1, 1), np.int64), np.full((1, 1), -1)
    _, responses, energy = serve(hardware, times, works, desks, weights, last_pick, metered)
    return responses, energy[0]


@numba.njit(inline="always")
def least_requests(opened, weights, last_pick, desk):
    """The server that a desk picks. After an edit, delete reference_hosts.py's Numba cache."""
    best, least, oldest = NOBODY, np.inf, 0
    for server in range(weights.shape[1]):
        count, weight = opened[desk, server], weights[desk, server]
        if weight:
            load = (count + 1) / weight if count else 0.0
            if (load < least) | ((load == least) & (last_pick[desk, server] < oldest)):
                best, least, oldest = server, load, last_pick[desk, server]
    return best


@numba.njit(nogil=True, cache=True)
def serve(hardware, times, works, desks, weights, last_pick, metered):
    """Each request's server and response time, and each server's energy above idle.

    A desk is one application on one balancer. `desks` has each request's, and `weights` and
    `last_pick` have a row for each. `last_pick` is negative, and orders the first ties.
    Energy is counted between the two times in `metered`.
    """
    speeds, loaded, idle, active, cores, workers, delay = hardware
    servers, height = len(cores), speeds.shape[1] - 1
    picks, responses, energy = np.empty_like(desks), np.empty_like(times), np.zeros(servers)
    opened, last_pick = np.zeros_like(weights), last_pick.copy()
    # The lines.
    left, behind = works.copy(), np.full(len(times), NOBODY)
    first, last = np.full(servers, NOBODY), np.full(servers, NOBODY)
    present = np.zeros(servers, np.int64)
    # Where each server stands. Until `due`, nothing changes there unless a request comes.
    clock, due, ending = np.zeros(servers), np.full(servers, np.inf), np.full(servers, NOBODY)
    rate, watts, asked_at = np.zeros(servers), np.zeros(servers), np.zeros((servers, height))

    def work_until(server, time):
        request = first[server]
        for _ in range(min(present[server], workers[server])):
            left[request] = max(0.0, left[request] - (time - clock[server]) * rate[server])
            request = behind[request]
        span = min(time, metered[1]) - max(clock[server], metered[0])
        energy[server] += max(span, 0.0) * watts[server]
        clock[server] = time

    def look_ahead(server):
        due[server], ending[server], watts[server] = np.inf, NOBODY, 0.0
        running = min(present[server], workers[server])
        rung, wanted = 0, min(present[server], height)
        while rung < wanted and asked_at[server, rung] + delay[server] <= clock[server]:
            rung += 1
        if rung < wanted:
            due[server] = asked_at[server, rung] + delay[server]
        if running:
            busy = min(running, cores[server])
            rate[server] = speeds[server, rung] * busy / running
            for_cores = busy / cores[server] * (loaded[server, rung] - active[server])
            watts[server] = active[server] + for_cores - idle[server]
        request = first[server]
        for _ in range(running):
            end = clock[server] + left[request] / rate[server]
            if end < due[server]:
                due[server], ending[server] = end, request
            request = behind[request]

    def join(server, request):
        if present[server]:
            behind[last[server]] = request
        else:
            first[server] = request
        last[server] = request
        if present[server] < height:
            asked_at[server, present[server]] = times[request]
        present[server] += 1

    def leave(server, request):
        ahead = NOBODY
        if first[server] == request:
            first[server] = behind[request]
        else:
            ahead = first[server]
            while behind[ahead] != request:
                ahead = behind[ahead]
            behind[ahead] = behind[request]
        if last[server] == request:
            last[server] = ahead
        present[server] -= 1

    for request in range(len(times) + 1):
        now = times[request] if request < len(times) else np.inf
        for server in range(servers):
            while due[server] <= now and present[server]:
                work_until(server, due[server])
                done = ending[server]
                if done != NOBODY:
                    leave(server, done)
                    responses[done] = clock[server] - times[done]
                    opened[desks[done], server] -= 1
                look_ahead(server)
        if request < len(times):
            desk = desks[request]
            server = picks[request] = least_requests(opened, weights, last_pick, desk)
            opened[desk, server] += 1
            last_pick[desk, server] = request
            work_until(server, now)
            join(server, request)
            look_ahead(server)
    return picks, responses, energy
