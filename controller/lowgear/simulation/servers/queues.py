"""A bank of processor-sharing servers, fed one block of requests at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lowgear.fleet.model import Floats, Ints, Server
from lowgear.simulation.servers import processor_sharing as kernel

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
        self._first_feed = np.concatenate([[0], np.cumsum(feed_counts)]).astype(np.int64)
        self._thresholds = thresholds * TIE
        self._batch_length = batch_length
        self._state = np.zeros((len(servers), kernel.STATE_COLUMNS))
        self._rungs = np.zeros((len(servers), 3, 1 + max(map(len, ladders))))
        self._residents = np.empty((0, 3))
        self.tallies = np.zeros((len(thresholds), batches, kernel.LATE + thresholds.shape[1]))
        limit = max(MOST_PRESENT_ON_ONE, MOST_PRESENT_IN_ALL // len(servers))
        for index, (server, ladder) in enumerate(zip(servers, ladders, strict=True)):
            speeds = (server.speed.min, *ladder)
            settings = server.cores, server.switch_delay, len(ladder), limit + server.cores
            self._state[index, : kernel.NOW] = settings
            self._rungs[index, 0, : len(speeds)] = np.reciprocal(speeds, dtype=float)
            self._rungs[index, 1, : len(speeds)] = server.loaded_power(speeds) - server.idle_power

    def serve(self, times: Floats, works: Floats, runs: Ints, until: float) -> None:
        """Advance to `until`. Row f of `runs` is the start and stop of feed f's requests."""
        arriving = int((runs[:, 1] - runs[:, 0]).sum())
        heap = np.empty((len(self._residents) + len(times) + 1, 3))
        survivors = np.empty((len(self._residents) + arriving, 3))
        kept = kernel.serve_queues(
            times,
            works,
            runs.copy(),
            float(until),
            self._first_feed,
            self._state,
            self._rungs,
            self._thresholds,
            float(self._batch_length),
            self.tallies,
            self._residents,
            heap,
            survivors,
        )
        self._residents = survivors[:kept].copy()

    def drain(self) -> None:
        """Finish the requests that are present."""
        nothing = np.empty(0)
        self.serve(nothing, nothing, np.zeros((len(self._thresholds), 2), np.int64), np.inf)

    @property
    def busy_time(self) -> Floats:
        """Each server's time so far, weighted by the share of its cores that were busy."""
        return self._state[:, kernel.BUSY]

    @property
    def energy(self) -> Floats:
        """Each server's energy so far, above what it would have used idle."""
        return self._state[:, kernel.ENERGY]

    @property
    def work(self) -> Floats:
        return self._state[:, kernel.WORK]

    @property
    def failed(self) -> int:
        return int(self._state[:, kernel.FAILED].sum())
