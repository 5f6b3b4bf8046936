"""A simulated processor-sharing server with the overload guard in its loop."""

import heapq
import math
from dataclasses import dataclass

import numpy as np

from lowgear_agent.server.guard import Expected, Guard
from lowgear_agent.server.role import BUSY_TICK_SECONDS
from lowgear_agent.speed.gearbox import Usage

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


class GuardedServer:
    def __init__(self, traffic, seed):
        self.guard = Guard()
        self.trips = self.most_present = 0
        self._traffic = traffic
        self._expected = Expected.of(
            load=traffic.rate * traffic.size,
            rate=traffic.rate,
            threshold=1,
            speed=1,
            cores=traffic.cores,
        )
        self._requests = traffic.requests(seed)
        self._gap, self._size = next(self._requests)
        self._finishes = []  # in virtual time: the work that any one request present has had
        self._virtual = 0.0

    @property
    def guarding(self):
        return self.guard.reason is not None

    def run(self, seconds, *, rate=1.0, size=1.0, until=None):
        """Run at multiples of the planned rate and size. Returns when `guarding` is `until`."""
        for tick in range(1, round(seconds / BUSY_TICK_SECONDS) + 1):
            was = self.guarding
            self.guard.observe(self._tick(rate, size), self._expected)
            self.trips += self.guarding and not was
            if self.guarding is until:
                return tick * BUSY_TICK_SECONDS
        return math.inf

    def _tick(self, rate, size):
        speed, cores = FULL_SPEED if self.guarding else 1.0, self._traffic.cores
        finishes, left, busy, arrivals = self._finishes, BUSY_TICK_SECONDS, 0.0, 0
        while left > 0:
            present = len(finishes)
            pace = speed * min(1, cores / present) if present else 0
            to_finish = (finishes[0] - self._virtual) / pace if present else math.inf
            to_arrival = self._gap / rate
            step = min(left, to_finish, to_arrival)
            left -= step
            self._gap -= step * rate
            self._virtual += step * pace
            busy += step * min(present, cores)
            if step == to_finish:
                heapq.heappop(finishes)
            elif step == to_arrival:
                heapq.heappush(finishes, self._virtual + self._size * size)
                self._gap, self._size = next(self._requests)
                arrivals += 1
        self.most_present = max(self.most_present, len(finishes))
        counted = arrivals if self._traffic.counted else None
        return Usage(BUSY_TICK_SECONDS, busy, busy * speed, counted)
