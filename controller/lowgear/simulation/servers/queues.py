"""Servers that are fed one block of requests at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from lowgear.fleet.model import Floats, Ints, Server
from lowgear.simulation.servers.processor_sharing import (
    LATE,
    QUEUE,
    REQUEST,
    RUNG,
    Arrivals,
    Tallies,
    serve_queues,
)

# An overloaded server turns requests away past this many, which keeps memory constant.
MOST_PRESENT_IN_ALL = 1 << 20
MOST_PRESENT_ON_ONE = 1 << 12
# A response that equals its threshold is late, whichever way the clock rounds.
TIE = 1 - 1e-7

# Once it has freed one buffer this large, glibc stops handing smaller ones back to the kernel.
# Otherwise every block faults its pages in anew, which takes a fifth of the time.
np.empty(30 << 20, np.uint8)


@lru_cache(maxsize=1 << 12)
def _extra_power(server: Server, speed: float) -> float:
    return float(server.loaded_power(speed)) - server.active_power


class ServerBank:
    """The state of some servers, in the form that the event loops take.

    A *feed* is a stream of requests to one server. `thresholds` has a row for each feed, and two
    or more columns. Requests are tallied by feed and by the batch in which they arrived; after the
    last batch comes the first again. A rise in speed takes the server's switching delay; a fall
    takes none.

    `busy_time`, `energy` and `work` are live views of each server's totals; see QUEUE.
    """

    def __init__(
        self,
        servers: Sequence[Server],
        ladders: Sequence[Sequence[float]],
        thresholds: Floats,
        batches: int,
        batch_length: float,
        least_room: int = MOST_PRESENT_ON_ONE,
    ) -> None:
        self._servers = servers
        self.tallies = np.zeros((len(thresholds), batches, LATE + thresholds.shape[1]))
        self._tallies = Tallies(self.tallies, thresholds * TIE, float(batch_length))
        self._queues = queues = np.zeros(len(servers), QUEUE)
        self.busy_time, self.energy, self.work = (
            queues["busy_time"],
            queues["energy"],
            queues["work"],
        )
        queues["cores"] = [server.cores for server in servers]
        queues["switch_delay"] = [server.switch_delay for server in servers]
        queues["top_rung"] = [len(ladder) for ladder in ladders]
        room = max(least_room, MOST_PRESENT_IN_ALL // len(servers))
        queues["most_present"] = queues["cores"] + room
        queues["workers"] = [server.workers or server.cores + room for server in servers]
        self._rungs = np.zeros((len(servers), 1 + max(map(len, ladders))), RUNG)
        first_like: dict[object, int] = {}  # a large pool's figures are worked out once
        for index, (server, ladder) in enumerate(zip(servers, ladders, strict=True)):
            like = first_like.setdefault((server.power, server.speed.min, *ladder), index)
            if like == index:
                self._set_speeds(index, server, ladder)
            else:
                self._rungs[index] = self._rungs[like]
                queues["active_power"][index] = queues["active_power"][like]

    def _set_speeds(self, index: int, server: Server, ladder: Sequence[float]) -> None:
        speeds, active = (server.speed.min, *ladder), server.active_power
        rungs = self._rungs[index, : len(speeds)]
        rungs["time_per_work"] = np.reciprocal(speeds, dtype=float)
        rungs["extra_power"] = server.loaded_power(speeds) - active
        self._queues["active_power"][index] = active - server.idle_power

    def set_speeds(self, speeds: Floats) -> None:
        """For servers without ladders. It holds at once, also for the requests that are present."""
        rungs = self._rungs[:, 1]
        for index in np.flatnonzero(rungs["time_per_work"] != np.reciprocal(speeds)).tolist():
            rungs[index]["time_per_work"] = 1 / speeds[index]
            rungs[index]["extra_power"] = _extra_power(self._servers[index], float(speeds[index]))

    @property
    def present(self) -> Ints:
        return np.asarray(self._queues["present"])

    @property
    def failed(self) -> int:
        return int(self._queues["refused"].sum())


class Queues(ServerBank):
    """Servers that do not affect one another. Each merges its feeds, which are in time order.

    The feeds are numbered server after server.
    """

    def __init__(
        self,
        servers: Sequence[Server],
        ladders: Sequence[Sequence[float]],
        feed_counts: Sequence[int] | Ints,
        thresholds: Floats,
        batches: int,
        batch_length: float,
    ) -> None:
        super().__init__(servers, ladders, thresholds, batches, batch_length)
        self._present = np.empty(0, REQUEST)
        self._queues["feeds"] = feed_counts
        self._queues["first_feed"] = np.cumsum(feed_counts) - feed_counts

    def serve(self, times: Floats, works: Floats, runs: Ints, until: float) -> None:
        """Advance to `until`. Row f of `runs` is the start and stop of feed f's requests."""
        arrivals = Arrivals(times, works, runs, float(until))
        self._present = serve_queues(
            self._queues, self._rungs, self._present, arrivals, self._tallies
        )

    def drain(self) -> None:
        """Finish the requests that are present."""
        nothing = np.empty(0)
        self.serve(nothing, nothing, np.zeros((len(self.tallies), 2), np.int64), np.inf)
