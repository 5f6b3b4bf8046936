"""The event loop of servers behind balancers that pick the server with the least requests.

This is HAProxy's `leastconn`. Each balancer counts, for each application, the requests that it has
open on each server. A server with none open comes first, and then the least (open + 1) / weight.
A tie goes to the server that has waited longest for a request.

Each pick depends on every departure before it, so all servers advance together. Each one works as
in servers/processor_sharing.py. Two kinds of tournament tree keep a request at O(log servers): one
for each balancer and application gives the next pick, and one gives the next event of any server.

Numba compiles this file.
"""

from typing import NamedTuple

import numpy as np

from lowgear.fleet.model import Floats, Ints
from lowgear.simulation.jit import at, compiled, compiled_in_place, inlined
from lowgear.simulation.servers.processor_sharing import (
    Record,
    Records,
    Tallies,
    count_finished,
    count_refused,
    make_room,
    remove_first,
    start_waiting,
)

# What one balancer knows of one server, for one application.
BACKEND = np.dtype(
    [
        ("server", np.int32),
        ("feed", np.int32),  # its row in the tallies
        ("tree", np.int32),  # where its tournament starts, in the array that holds them all
        ("leaf", np.int32),  # its node in that tournament
        ("weight", np.int32),
        ("open", np.int32),
        ("last_pick", np.int64),  # the number of the last request that it got
    ]
)
# What a server needs here beside its QUEUE.
ROOM = np.dtype(
    [
        # Its part of the array of requests: first its heap, and then a ring of those that wait.
        ("start", np.int64),
        ("size", np.int64),
        ("first_waiting", np.int64),
        # How fast its virtual clock, its busy time and its energy now grow.
        ("pace", float),
        ("busy", float),
        ("power", float),
    ]
)
# A tournament of n players has nodes 1 to 2n − 1, and its leaves start at n. Node k holds the one
# of nodes 2k and 2k + 1 that has the lesser key, so node 1 holds the least of all.
NODE = np.dtype([("key", np.int64), ("player", np.int64)])

# A back end's key is its load, and below that its last pick. Two loads that differ, do so by at
# least 1/256², so this scale keeps them apart, and keeps equal ones equal.
LOAD_SCALE, MOST_LOAD, PICK_BITS = 256.0**2, 2**31 - 2, 32
UNWEIGHTED = MOST_LOAD + 1  # it loses to any back end with a weight


class Pool(NamedTuple):
    queues: Records  # QUEUE, by server
    rungs: Records  # RUNG, by server and rung
    rooms: Records  # ROOM, by server
    requests: Records  # REQUEST. Here its `feed` is the index of its back end
    events: Records  # NODE: servers, by the time of their next event
    backends: Records  # BACKEND
    choices: Records  # NODE: back ends, by load and last pick


class PoolArrivals(NamedTuple):
    """The requests that arrive before `until`, in time order."""

    times: Floats
    works: Floats
    trees: Ints  # for each, the tournament of its application on its balancer
    first_number: int
    until: float


@compiled_in_place
def serve_pool(pool: Pool, arrivals: PoolArrivals, tallies: Tallies, first: int) -> int:
    """Serve the requests from index `first` on, and advance to `arrivals.until`.

    Return how far it got. It stops early at a request whose server needs a larger room.
    """
    queues, rungs, rooms, requests, events, backends, choices = pool
    times, works, trees, first_number, until = arrivals
    counts, thresholds = tallies.counts, tallies.thresholds
    batch, batch_end = 0, -1.0
    for index in range(first, len(times) + 1):
        arrival = times[at(index)] if index < len(times) else until
        due = min(time_key(arrival), time_key(np.inf) - 1)
        while events[1].key <= due:
            server = at(events[1].player)
            queue, room = queues[server], rooms[server]
            _advance(queue, room, np.int64(events[1].key).view(np.float64))
            heap = requests[room.start :]
            if not _raise_speed(queue, rungs, server):
                ended = heap[0]
                backend = backends[at(ended.feed)]
                response = queue.now - ended.arrival
                count_finished(counts, thresholds, backend.feed, ended.batch, response)
                backend.open -= 1
                _rank(choices, backend)
                _remove_ended(queue, room, heap)
            wait = (heap[0].finish - queue.clock) * _set_pace(queue, rungs, server, room)
            _schedule(events, queue, rungs, server, wait)
        if index == len(times):
            break

        picked = choices[at(trees[at(index)] + 1)].player
        backend = backends[at(picked)]
        server = at(backend.server)
        queue, room = queues[server], rooms[server]
        if queue.present == room.size < queue.most_present:
            return index
        if arrival >= batch_end:
            number = int(arrival / tallies.batch_length)
            batch, batch_end = number % counts.shape[1], (number + 1) * tallies.batch_length
        backend.last_pick = first_number + index
        if queue.present >= queue.most_present:
            queue.refused += 1
            count_refused(counts, thresholds, backend.feed, batch)
        else:
            backend.open += 1
            heap = requests[room.start :]
            _advance(queue, room, arrival)
            place = _admit(queue, rungs, server, room, heap, works[at(index)])
            request, old_pace = heap[at(place)], room.pace
            request.arrival, request.feed, request.batch = arrival, picked, batch
            wait = (heap[0].finish - queue.clock) * _set_pace(queue, rungs, server, room)
            if place == 0 or room.pace != old_pace or queue.switch_delay:  # else its event stands
                _schedule(events, queue, rungs, server, wait)
        _rank(choices, backend)

    if until < np.inf:  # so that the totals of energy reach that far
        for each in range(len(queues)):
            _advance(queues[each], rooms[each], until)
    return len(times)


@compiled
def rank_all(choices: Records, backends: Records) -> None:
    for backend in backends:
        _rank(choices, backend)


@compiled_in_place
def retune(pool: Pool) -> None:
    """Take up new speeds. Every server must have been advanced to the same time."""
    queues, rungs, rooms, requests, events, _, _ = pool
    for each in range(len(queues)):
        server = at(each)
        queue, room = queues[server], rooms[server]
        wait = (requests[room.start].finish - queue.clock) * _set_pace(queue, rungs, server, room)
        _schedule(events, queue, rungs, server, wait)


@inlined
def time_key(time: float) -> int:
    """The bits of a time that is not negative. They are in the same order as the times."""
    return np.float64(time).view(np.int64)  # type: ignore[return-value]


@inlined
def _advance(queue: Record, room: Record, time: float) -> None:
    """Work up to a time before which the server has no event."""
    step, queue.now = time - queue.now, time
    queue.clock += step * room.pace
    queue.busy_time += step * room.busy
    queue.energy += step * room.power


@inlined
def _next_rise(queue: Record, rungs: Records, server: np.uint64) -> float:
    """When a rise in speed that is on its way comes into force."""
    if queue.switch_delay and queue.rung < min(queue.present, queue.top_rung):
        return rungs[server, at(queue.rung + 1)].in_force_from  # type: ignore[no-any-return]
    return np.inf


@inlined
def _raise_speed(queue: Record, rungs: Records, server: np.uint64) -> bool:
    """Take the next rung if it is due, and say whether it was."""
    if _next_rise(queue, rungs, server) > queue.now:
        return False
    queue.rung += 1
    return True


@inlined
def _admit(
    queue: Record, rungs: Records, server: np.uint64, room: Record, heap: Records, work: float
) -> int:
    """Give a new request a place in the server's room, and ask for the speed that goes with it."""
    present, workers = queue.present, queue.workers
    if present < workers:
        queue.clock = queue.clock if present else 0.0  # restarting the clock keeps it precise
        place = make_room(heap, present, queue.clock + work)
        heap[at(place)].finish = queue.clock + work
    else:
        place = room.first_waiting + present
        place -= room.size - workers if place >= room.size else 0
        heap[at(place)].finish = work
    queue.work += work
    queue.present = present = present + 1
    if not queue.switch_delay:
        queue.rung = min(present, queue.top_rung)
    elif present <= queue.top_rung:
        rungs[server, at(present)].in_force_from = queue.now + queue.switch_delay
    return place


@inlined
def _remove_ended(queue: Record, room: Record, heap: Records) -> None:
    """The heap's first request leaves, and the first that waits takes its worker."""
    workers = queue.workers
    queue.clock = heap[0].finish
    queue.present = present = queue.present - 1
    queue.rung = min(queue.rung, present)  # a fall in speed takes no time
    remove_first(heap, min(present, workers - 1))
    if present >= workers:
        start_waiting(heap, workers - 1, heap[at(workers + room.first_waiting)], queue.clock)
        following = room.first_waiting + 1
        room.first_waiting = following if workers + following < room.size else 0


@inlined
def _set_pace(queue: Record, rungs: Records, server: np.uint64, room: Record) -> float:
    """Work out the rates that hold until the next event. Return the time per unit of work."""
    rung, running = rungs[server, at(queue.rung)], min(queue.present, queue.workers) / queue.cores
    time_per_work: float = rung.time_per_work * max(1.0, running)
    room.pace, room.busy = 1 / time_per_work, min(1.0, running)
    room.power = queue.active_power * min(queue.present, 1) + room.busy * rung.extra_power
    return time_per_work


@inlined
def _schedule(
    events: Records, queue: Record, rungs: Records, server: np.uint64, wait: float
) -> None:
    """Enter the server's next event: a departure after that wait, or a rise in speed."""
    time = min(queue.now + wait if queue.present else np.inf, _next_rise(queue, rungs, server))
    _replay(events, 0, at(len(rungs)) + server, time_key(max(time, queue.now)))


@inlined
def _rank(choices: Records, backend: Record) -> None:
    load = int((backend.open + 1) * LOAD_SCALE / max(backend.weight, 1)) if backend.open else 0
    load = min(load, MOST_LOAD) if backend.weight else UNWEIGHTED
    key = load << PICK_BITS | backend.last_pick & (1 << PICK_BITS) - 1
    _replay(choices, backend.tree, at(backend.leaf), key)


@inlined
def _replay(nodes: Records, tree: int, node: np.uint64, key: int) -> None:
    """Give a leaf a new key, and replay its matches up to the final."""
    nodes[at(tree) + node].key = key
    player = nodes[at(tree) + node].player
    while node > at(1):
        rival = nodes[at(tree) + (node ^ at(1))]
        # By arithmetic, as the CPU could not predict a branch here. The shift gives all ones
        # if the rival wins.
        player ^= (rival.player ^ player) & (rival.key - key) >> 63
        key = min(key, rival.key)
        node >>= at(1)
        nodes[at(tree) + node].key, nodes[at(tree) + node].player = key, player
