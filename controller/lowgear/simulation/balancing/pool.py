"""Servers behind least-requests balancers, fed one block of requests at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lowgear.fleet.model import Floats, Ints, Server
from lowgear.simulation.balancing.least_requests import (
    BACKEND,
    NODE,
    ROOM,
    Pool,
    PoolArrivals,
    rank_all,
    retune,
    serve_pool,
)
from lowgear.simulation.schedule import Block
from lowgear.simulation.servers.processor_sharing import REQUEST
from lowgear.simulation.servers.queues import ServerBank
from lowgear.simulation.totals import Pairs
from lowgear.simulation.traffic.sources import in_time_order

FIRST_ROOM = 8  # requests beyond a server's cores; a room doubles whenever it is full
# Least requests keeps queues alike, so in an overloaded pool every server's grows at once.
MOST_PRESENT_ON_EACH = 512


@dataclass(frozen=True, eq=False)
class PoolSetup:
    """Servers with their speeds, and the weights that the balancers give them."""

    servers: Sequence[Server]
    ladders: Sequence[Sequence[float]]
    pairs: Pairs  # those with a weight. Each is a feed
    weights: Ints  # by pair
    balancers: Ints  # how many share each application's requests


class LeastRequestsPool(ServerBank):
    """`rng` gives each request its balancer, and decides how each balancer's first ties fall."""

    def __init__(
        self,
        setup: PoolSetup,
        thresholds: Floats,
        batches: int,
        batch_length: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(
            setup.servers, setup.ladders, thresholds, batches, batch_length, MOST_PRESENT_ON_EACH
        )
        # Stored batch by batch, so that the counts in use lie together in the CPU's cache.
        self.tallies = np.ascontiguousarray(self.tallies.swapaxes(0, 1)).swapaxes(0, 1)
        self._tallies = self._tallies._replace(counts=self.tallies)
        self._rng, self._balancers = rng, setup.balancers
        self._tree_size = 2 * np.bincount(setup.pairs.applications, minlength=len(setup.balancers))
        sizes = self._tree_size * setup.balancers
        self._first_tree = np.cumsum(sizes) - sizes
        backends = self._backends(setup)
        self._picks = len(backends)  # the numbers before this one settle the first ties
        choices = _tournaments(sizes.sum(), backends["tree"] + backends["leaf"])
        rank_all(choices, backends)

        count = len(setup.servers)
        rooms = np.zeros(count, ROOM)
        rooms["size"] = self._queues["cores"] + FIRST_ROOM
        rooms["start"] = np.cumsum(rooms["size"]) - rooms["size"]
        requests = np.zeros(rooms["size"].sum(), REQUEST)
        events = _tournaments(2 * count, count + np.arange(count))
        self._pool = Pool(self._queues, self._rungs, rooms, requests, events, backends, choices)

    def serve(self, block: Block, until: float) -> None:
        times, works, applications = in_time_order(block)
        trees = self._first_tree[applications]
        if self._balancers.max() > 1:
            balancers = self._rng.random(len(times)) * self._balancers[applications]
            trees += balancers.astype(np.int64) * self._tree_size[applications]
        arrivals, served = PoolArrivals(times, works, trees, self._picks, float(until)), 0
        while (served := serve_pool(self._pool, arrivals, self._tallies, served)) < len(times):
            self._enlarge_rooms()
        self._picks += len(times)

    def shift(self, weights: Ints, speeds: Floats) -> None:
        """From now on, these weights by pair, and one speed for each server."""
        self.set_speeds(speeds)
        retune(self._pool)
        self._pool.backends["weight"] = weights[self._pool.backends["feed"]]
        rank_all(self._pool.choices, self._pool.backends)

    def drain(self) -> None:
        """Finish the requests that are present."""
        self.serve([(np.empty(0), np.empty(0))], np.inf)

    def _backends(self, setup: PoolSetup) -> np.ndarray:
        """One for each pair on each of its application's balancers."""
        pairs = setup.pairs
        order = np.argsort(pairs.applications, kind="stable")
        place = np.empty_like(order)  # of each pair, among those of its application
        place[order] = _counting(self._tree_size // 2)
        copies = setup.balancers[pairs.applications]
        feed = np.repeat(np.arange(len(copies)), copies)
        tree_size = self._tree_size[pairs.applications[feed]]
        backends = np.zeros(len(feed), BACKEND)
        backends["feed"], backends["server"] = feed, pairs.servers[feed]
        backends["weight"] = setup.weights[feed]
        backends["tree"] = (
            self._first_tree[pairs.applications[feed]] + _counting(copies) * tree_size
        )
        backends["leaf"] = tree_size // 2 + place[feed]
        backends["last_pick"] = self._rng.permutation(len(feed))
        return backends

    def _enlarge_rooms(self) -> None:
        """Double each room that is over half full, and unwind every ring of waiting requests."""
        queues, old = self._queues, self._pool.rooms
        present, rooms = queues["present"], old.copy()
        rooms["first_waiting"] = 0
        doubled = np.minimum(2 * old["size"], queues["most_present"])
        rooms["size"] = np.where(2 * present > old["size"], doubled, old["size"])
        rooms["start"] = np.cumsum(rooms["size"]) - rooms["size"]
        owner, place = np.repeat(np.arange(len(old)), present), _counting(present)
        workers, was = queues["workers"][owner], old[owner]
        in_ring = (place - workers + was["first_waiting"]) % np.maximum(was["size"] - workers, 1)
        old_place = np.where(place < workers, place, workers + in_ring)
        requests = np.zeros(rooms["size"].sum(), REQUEST)
        requests[rooms["start"][owner] + place] = self._pool.requests[was["start"] + old_place]
        self._pool = self._pool._replace(rooms=rooms, requests=requests)


def _tournaments(nodes: int, leaves: Ints) -> np.ndarray:
    """With player i at node `leaves[i]`, and keys that lose to any other."""
    tournaments = np.zeros(nodes, NODE)
    tournaments["key"] = np.iinfo(np.int64).max
    tournaments["player"][leaves] = np.arange(len(leaves))
    return tournaments


def _counting(lengths: Ints) -> Ints:
    """0, 1, 2 and so on, starting again after each of these lengths."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
