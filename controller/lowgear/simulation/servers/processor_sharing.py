"""The event loop of a server that shares its cores equally among the requests present.

With n requests on c cores at speed s, each request gets work done at the rate s * min(1, c / n).
All advance alike, so one *virtual clock* measures the work that each has received. A request
ends when that clock reaches its reading at arrival plus the request's work. A heap of those
readings gives the next request to end, in O(log n).

A server may have a limit on its *workers*. Only that many requests then share the cores, and the
rest wait in order of arrival. They count as present, and so raise the speed of a ladder.

Three kinds of event change the rate: an arrival, a departure, and a rise in speed that comes into
force once the switching delay has passed.

Numba compiles this file, and lets it use the fields of a NumPy record as attributes. It notices
edits to this file alone when it reuses its cache, so the loop's helpers are all kept here.
least_requests.py borrows some: after editing one, touch that file too.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lowgear.fleet.model import Floats, Ints
from lowgear.simulation.jit import at, compiled, inlined

Record: TypeAlias = Any  # one element of an array of QUEUE, RUNG or REQUEST
Records: TypeAlias = Any  # such an array

QUEUE = np.dtype(
    [
        # The server.
        ("cores", float),
        ("workers", np.int64),
        ("active_power", float),  # above idle, with any request present
        ("switch_delay", float),
        ("top_rung", np.int64),
        ("most_present", np.int64),  # it turns away any request beyond this many
        ("first_feed", np.int64),
        ("feeds", np.int64),
        # Its state.
        ("now", float),
        ("clock", float),  # the virtual clock, in units of work
        ("present", np.int64),
        ("rung", np.int64),  # the one in force, which is never above `present`
        # Its totals so far.
        ("busy_time", float),  # weighted by the share of the cores that were busy
        ("energy", float),  # above what it would have used idle
        ("work", float),
        ("refused", np.int64),
    ]
)
# Rung k is the speed for k requests present. Rung 0 is the idle speed, and the top rung also
# serves for any larger number.
RUNG = np.dtype(
    [
        ("time_per_work", float),  # one over the speed
        ("extra_power", float),  # above active, with every core busy
        ("in_force_from", float),  # when the latest rise to this rung takes effect
    ]
)
REQUEST = np.dtype(
    [
        ("finish", float),  # on the virtual clock; while it waits for a worker, its work
        ("arrival", float),
        ("feed", np.uint32),  # counted from the queue's first
        ("batch", np.uint32),
    ]
)


class Arrivals(NamedTuple):
    """The requests that arrive before `until`. A *feed* is one stream of them, to one server."""

    times: Floats
    works: Floats
    runs: Ints  # for each feed, the start and the stop of its requests, which are in time order
    until: float


# The columns of `Tallies.counts`: how many requests ended, the sum of their response times, and
# from LATE onwards how many were late by each threshold.
DONE, RESPONSE, LATE = range(3)


class Tallies(NamedTuple):
    """Requests are counted by feed, and by the batch of time in which they arrived."""

    counts: Floats  # by feed, batch and column; after the last batch comes the first again
    thresholds: Floats  # two or more for each feed; infinite where there is no objective
    batch_length: float


@compiled
def serve_queues(
    queues: Records, rungs: Records, carried: Records, arrivals: Arrivals, tallies: Tallies
) -> Records:
    """Advance each queue to `arrivals.until`, and return the requests that are then present.

    `carried` is what the call before returned: the requests of all the queues, end to end. Each
    queue's heap comes first, and then those that wait.
    """
    arriving = (arrivals.runs[:, 1] - arrivals.runs[:, 0]).sum()
    heaps = np.empty(len(carried) + arriving, REQUEST)
    read = written = 0
    for index, queue in enumerate(queues):
        heap = heaps[written:]  # it may grow into the space of the queues still to come
        for place in range(queue.present):
            heap[place] = carried[read + place]
        read += queue.present
        _serve(queue, rungs[index], heap, arrivals, tallies)
        written += queue.present
    return heaps[:written].copy()


@compiled
def _serve(
    queue: Record, rungs: Records, heap: Records, arrivals: Arrivals, tallies: Tallies
) -> None:
    # The state lives in locals of this one function, so that it stays in the CPU's registers.
    # Helpers that change it in the record instead make the loop slower by a fifth or more.
    now, clock, present, rung = queue.now, queue.clock, queue.present, queue.rung
    cores, per_core, delay, top = queue.cores, 1 / queue.cores, queue.switch_delay, queue.top_rung
    workers = queue.workers
    first_waiting = workers  # the line moves up through `heap`, and is put back at the end
    active_time = core_time = core_energy = work = 0.0
    batch, batch_end = 0, -1.0

    times, works, runs, until = arrivals
    feeds = slice(queue.first_feed, queue.first_feed + queue.feeds)
    counts, thresholds = tallies.counts[feeds], tallies.thresholds[feeds]
    unread = runs[feeds].copy()  # each feed's start moves up as its requests are taken
    next_times = np.full(len(unread) + 1, until)  # one spare, for a queue without feeds
    for feed, (start, end) in enumerate(unread):
        next_times[feed] = times[start] if start < end else until

    while True:
        arrival, feed = _earliest(next_times, len(unread))

        # Work up to the arrival, in steps during which the rate is constant.
        while present:
            stop = arrival
            if delay and rung < min(present, top):  # a rise in speed is on its way
                if rungs[rung + 1].in_force_from <= now:
                    rung += 1
                    continue
                stop = min(stop, rungs[rung + 1].in_force_from)
            first, running = heap[0], min(present, workers)
            busy_cores = min(float(running), cores)
            time_per_work = rungs[at(rung)].time_per_work * max(1.0, running * per_core)
            to_finish = (first.finish - clock) * time_per_work
            step = min(to_finish, stop - now)
            active_time += step
            core_time += step * busy_cores
            core_energy += step * busy_cores * rungs[at(rung)].extra_power
            if to_finish > stop - now:  # no request ends before `stop`
                now, clock = stop, clock + (stop - now) * (1 / time_per_work)
                if stop == arrival:
                    break
            else:
                now, clock = now + to_finish, first.finish
                count_finished(counts, thresholds, first.feed, first.batch, now - first.arrival)
                present -= 1
                rung = min(rung, present)  # a fall in speed takes no time
                remove_first(heap, running - 1)
                if present >= workers:
                    start_waiting(heap, workers - 1, heap[at(first_waiting)], clock)
                    first_waiting += 1
        if arrival >= until:
            break

        # Take the request from its feed.
        place, end = unread[at(feed), 0], unread[at(feed), 1]
        unread[at(feed), 0] = place + 1
        next_times[at(feed)] = times[at(place + 1)] if place + 1 < end else until
        if arrival >= batch_end:
            number = int(arrival / tallies.batch_length)
            batch, batch_end = number % counts.shape[1], (number + 1) * tallies.batch_length
        if present >= queue.most_present:
            queue.refused += 1
            count_refused(counts, thresholds, feed, batch)
            continue

        # Admit it, and ask for the speed of the new number present.
        now, clock = arrival, clock if present else 0.0  # restarting the clock keeps it precise
        work += works[at(place)]
        if present < workers:
            finish = clock + works[at(place)]
            request = heap[at(make_room(heap, present, finish))]
        else:
            finish = works[at(place)]
            request = heap[at(first_waiting + present - workers)]
        request.finish, request.arrival, request.feed, request.batch = finish, arrival, feed, batch
        present += 1
        if not delay:
            rung = min(present, top)
        elif present <= top:
            rungs[present].in_force_from = arrival + delay

    for place in range(present - workers):
        copy(heap[first_waiting + place], heap[workers + place])
    queue.now, queue.clock, queue.present, queue.rung = now, clock, present, rung
    queue.busy_time += core_time / cores
    queue.energy += core_energy / cores + active_time * queue.active_power
    queue.work += work


@inlined
def _earliest(times: Floats, count: int) -> tuple[float, int]:
    """The least of the first `count` times, and its index."""
    earliest, index = times[0], 0
    for other in range(1, count):  # by arithmetic, as the CPU could not predict a branch here
        index += (times[other] < earliest) * (other - index)
        earliest = min(earliest, times[other])
    return earliest, index


@inlined
def count_finished(
    counts: Floats, thresholds: Floats, feed: int, batch: int, response: float
) -> None:
    counts[feed, batch, DONE] += 1
    counts[feed, batch, RESPONSE] += response
    counts[feed, batch, LATE] += response >= thresholds[feed, 0]
    counts[feed, batch, LATE + 1] += response >= thresholds[feed, 1]
    for column in range(2, thresholds.shape[1]):  # usually none, and a loop is slow to enter
        counts[feed, batch, LATE + column] += response >= thresholds[feed, column]


@inlined
def count_refused(counts: Floats, thresholds: Floats, feed: int, batch: int) -> None:
    """A request that is turned away has no response time, and is late by every objective."""
    counts[feed, batch, DONE] += 1
    for column in range(thresholds.shape[1]):
        counts[feed, batch, LATE + column] += thresholds[feed, column] < np.inf


@inlined
def make_room(heap: Records, size: int, finish: float) -> int:
    """Grow a binary heap by one, and return the free place where `finish` belongs."""
    hole = size
    while hole:
        parent = (hole - 1) >> 1
        if heap[at(parent)].finish <= finish:
            break
        copy(heap[at(parent)], heap[at(hole)])
        hole = parent
    return hole


@inlined
def remove_first(heap: Records, last: int) -> None:
    """Replace the root of a binary heap with its last request, and sift that down."""
    hole, child = 0, 1
    while child < last:
        child += int(heap[at(child + 1)].finish < heap[at(child)].finish)
        if heap[at(child)].finish >= heap[at(last)].finish:
            break
        copy(heap[at(child)], heap[at(hole)])
        hole, child = child, 2 * child + 1
    copy(heap[at(last)], heap[at(hole)])


@inlined
def start_waiting(heap: Records, size: int, waiting: Record, clock: float) -> None:
    """Move a request that has waited for a worker into a heap of that size."""
    finish = clock + waiting.finish
    request = heap[at(make_room(heap, size, finish))]
    copy(waiting, request)
    request.finish = finish


@inlined
def copy(request: Record, to: Record) -> None:
    """Field by field: the CPU is slow to load a whole record whose fields it has just stored."""
    to.finish, to.arrival = request.finish, request.arrival
    to.feed, to.batch = request.feed, request.batch
