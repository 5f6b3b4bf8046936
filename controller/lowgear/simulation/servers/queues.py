"""A bank of processor-sharing servers, fed one block of requests at a time."""

from __future__ import annotations

from collections.abc import Sequence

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


class Queues:
    """Servers that each merge some feeds, which are streams of requests in time order.

    `thresholds` has a row for each feed, server after server, and two or more columns.
    Requests are tallied by feed and by the batch in which they arrived; after the last batch
    comes the first again. A rise in speed takes the server's switching delay; a fall takes none.

    `busy_time`, `energy` and `work` are live views of each server's totals; see QUEUE.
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
        self.tallies = np.zeros((len(thresholds), batches, LATE + thresholds.shape[1]))
        self._tallies = Tallies(self.tallies, thresholds * TIE, float(batch_length))
        self._present = np.empty(0, REQUEST)
        self._queues = queues = np.zeros(len(servers), QUEUE)
        self.busy_time, self.energy, self.work = (
            queues["busy_time"],
            queues["energy"],
            queues["work"],
        )
        queues["cores"] = [server.cores for server in servers]
        queues["switch_delay"] = [server.switch_delay for server in servers]
        queues["top_rung"] = [len(ladder) for ladder in ladders]
        waiting = max(MOST_PRESENT_ON_ONE, MOST_PRESENT_IN_ALL // len(servers))
        queues["most_present"] = queues["cores"] + waiting
        queues["feeds"], queues["first_feed"] = feed_counts, np.cumsum(feed_counts) - feed_counts
        self._rungs = np.zeros((len(servers), 1 + max(map(len, ladders))), RUNG)
        for rungs, server, ladder in zip(self._rungs, servers, ladders, strict=True):
            speeds = (server.speed.min, *ladder)
            rungs["time_per_work"][: len(speeds)] = np.reciprocal(speeds, dtype=float)
            rungs["extra_power"][: len(speeds)] = server.loaded_power(speeds) - server.idle_power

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

    @property
    def failed(self) -> int:
        return int(self._queues["refused"].sum())
