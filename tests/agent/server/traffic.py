"""A simulated processor-sharing server with the overload guard in its loop."""

import heapq
import itertools
import math
from dataclasses import dataclass

import numpy as np

from lowgear_agent.host.cpufreq.usage import Usage
from lowgear_agent.server.guard import Guard
from lowgear_agent.server.plan import read_plan
from lowgear_agent.server.role import BUSY_TICK_SECONDS
from lowgear_proto.v1 import agent_pb2 as pb

FULL_SPEED = 4.0  # the busy speed is 1


@dataclass(frozen=True)
class Traffic:
    rate: float  # requests a second
    utilisation: float
    scv: float = 2.0  # of both gaps and sizes
    cores: int = 1
    gaps: str = "lognormal"
    counted: bool = True

    @property
    def size(self):
        return self.utilisation * self.cores / self.rate

    def requests(self, seed):
        """Endless (gap, size) pairs."""
        chance = np.random.default_rng(seed)
        sigma = math.sqrt(math.log1p(self.scv))
        while True:
            gaps, sizes = chance.lognormal(-(sigma**2) / 2, sigma, (2, 2048))
            if self.gaps == "gamma":
                gaps = chance.gamma(1 / self.scv, self.scv, 2048)
            yield from zip((gaps / self.rate).tolist(), (sizes * self.size).tolist(), strict=True)


def replay(trace, share, seed):
    """Endless (gap, size) pairs: one server's random share of a trace, round and round."""
    chance, last = np.random.default_rng(seed), 0.0
    for start in itertools.count(0, trace.period):
        mine = chance.random(len(trace.times)) < share
        for time, work in zip(trace.times[mine].tolist(), trace.works[mine].tolist(), strict=True):
            yield start + time - last, work
            last = start + time


def steady(rate, sizes, seed):
    """Endless (gap, size) pairs: Poisson arrivals, each with one of these sizes."""
    chance = np.random.default_rng(seed)
    while True:
        gaps = chance.exponential(1 / rate, 256)
        yield from zip(gaps.tolist(), chance.choice(sizes, 256).tolist(), strict=True)


def as_released(assignment):
    """What the first release's controller would have sent."""
    older = pb.SpeedAssignment()
    older.CopyFrom(assignment)
    older.mean_load = older.mean_rate = older.burst_seconds = 0
    return older


class AssignedServer:
    """Follows a speed assignment, with requests from an iterator of (gap, size) pairs."""

    def __init__(self, assignment, requests, *, counted=True, arrivals_only=False):
        self.guard = Guard(arrivals_only=arrivals_only)
        self.trips = self.most_present = 0
        self._assignment = assignment
        self._expected = read_plan(pb.Assignment(speed=assignment)).expected
        self._rungs = list(assignment.ladder) or [assignment.busy_speed]
        self._counted = counted
        self._finishes = []  # in virtual time: the work that any one request present has had
        self._virtual = 0.0
        self.switch_to(requests)

    @property
    def guarding(self):
        return self.guard.reason is not None

    def switch_to(self, requests):
        self._requests = requests
        self._gap, self._size = next(requests)

    def run(self, seconds, *, rate=1.0, size=1.0, until=None):
        """Run at multiples of the requests' rate and size. Returns when `guarding` is `until`."""
        for tick in range(1, round(seconds / BUSY_TICK_SECONDS) + 1):
            was = self.guarding
            self.guard.observe(self._tick(rate, size), self._expected)
            self.trips += self.guarding and not was
            if self.guarding is until:
                return tick * BUSY_TICK_SECONDS
        return math.inf

    def _tick(self, rate, size):
        rungs = [self._assignment.full_speed] if self.guarding else self._rungs
        cores, finishes = self._assignment.cores, self._finishes
        left, busy, work, arrivals = BUSY_TICK_SECONDS, 0.0, 0.0, 0
        while left > 0:
            present = len(finishes)
            pace = rungs[min(present, len(rungs)) - 1] * min(1, cores / present) if present else 0
            to_finish = (finishes[0] - self._virtual) / pace if present else math.inf
            to_arrival = self._gap / rate
            step = min(left, to_finish, to_arrival)
            left -= step
            self._gap -= step * rate
            self._virtual += step * pace
            busy += step * min(present, cores)
            work += step * pace * present
            if step == to_finish:
                heapq.heappop(finishes)
            elif step == to_arrival:
                heapq.heappush(finishes, self._virtual + self._size * size)
                self._gap, self._size = next(self._requests)
                arrivals += 1
        self.most_present = max(self.most_present, len(finishes))
        counts = (arrivals, len(finishes)) if self._counted else (None, None)
        return Usage(BUSY_TICK_SECONDS, busy, work, *counts)


class GuardedServer(AssignedServer):
    """Planned for exactly this traffic."""

    def __init__(self, traffic, seed, *, arrivals_only=False):
        assignment = pb.SpeedAssignment(
            busy_speed=1,
            full_speed=FULL_SPEED,
            cores=traffic.cores,
            planned_load=traffic.rate * traffic.size,
            planned_rate=traffic.rate,
            threshold_seconds=1,
        )
        super().__init__(
            assignment, traffic.requests(seed), counted=traffic.counted, arrivals_only=arrivals_only
        )
