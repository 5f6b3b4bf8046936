"""The processor-sharing event loop.

All requests on a server advance at the same rate, so one virtual clock measures the work that
each has received. A request ends when that clock reaches its value at arrival plus the request's
work, and a heap of those values makes each request cost O(log n).
"""

import numpy as np

from lowgear.fleet.model import Floats, Ints
from lowgear.simulation.jit import at, compiled, inlined

# Columns of a queue's settings and state.
CORES, DELAY, TOP_RUNG, LIMIT, NOW, CLOCK, PRESENT, RUNG, BUSY, ENERGY, WORK, FAILED = range(12)
STATE_COLUMNS = 12
# Columns of a request that is present.
FINISH, ARRIVAL, CELL = range(3)
# Columns of a tally; the count of late requests for each threshold follows them.
DONE, RESPONSE, LATE = range(3)


@compiled
def serve_queues(
    times: Floats,
    works: Floats,
    runs: Ints,
    until: float,
    first_feed: Ints,
    state: Floats,
    rungs: Floats,
    thresholds: Floats,
    batch_length: float,
    tallies: Floats,
    residents: Floats,
    heap: Floats,
    survivors: Floats,
) -> int:
    """Advance each queue to `until`; `Queues` describes the arguments.

    `residents` holds the heaps of all queues end to end. They are written to `survivors` in the
    same form, and the number of its rows in use is returned.
    """
    read = written = 0
    for q in range(len(state)):
        for row in range(int(state[q, PRESENT])):
            _copy(residents, read, heap, row)
            read += 1
        feeds = slice(first_feed[q], first_feed[q + 1])
        _serve(
            times,
            works,
            runs[feeds],
            until,
            state[q],
            rungs[q],
            thresholds[feeds],
            batch_length,
            tallies[feeds],
            heap,
        )
        for row in range(int(state[q, PRESENT])):
            _copy(heap, row, survivors, written)
            written += 1
    return written


@compiled
def _serve(
    times: Floats,
    works: Floats,
    runs: Ints,
    until: float,
    state: Floats,
    rungs: Floats,
    thresholds: Floats,
    batch_length: float,
    tallies: Floats,
    heap: Floats,
) -> None:
    # One function, with its state in locals, because that is what keeps it in registers.
    cores, delay, top, limit = state[CORES], state[DELAY], int(state[TOP_RUNG]), state[LIMIT]
    now, clock, present, rung = state[NOW], state[CLOCK], int(state[PRESENT]), int(state[RUNG])
    slowness, extra_power, in_force_from = rungs[0], rungs[1], rungs[2]
    per_core = 1 / cores
    busy = energy = work = 0.0
    batches, batch, batch_end = tallies.shape[1], 0, -1.0
    heads = np.full(len(runs) + 1, until)  # each feed's next arrival
    for feed in range(len(runs)):
        if runs[feed, 0] < runs[feed, 1]:
            heads[feed] = times[runs[feed, 0]]

    while True:
        arrival, feed = heads[0], 0
        for other in range(1, len(runs)):  # by arithmetic, as a branch here cannot be predicted
            feed += (heads[other] < arrival) * (other - feed)
            arrival = min(arrival, heads[other])

        while present:
            stop = arrival
            if delay and rung < min(present, top):
                if in_force_from[rung + 1] <= now:
                    rung += 1
                    continue
                stop = min(stop, in_force_from[rung + 1])
            active = min(float(present), cores)
            pace = slowness[at(rung)] * max(1.0, present * per_core)  # time per unit of work
            to_finish = (heap[0, FINISH] - clock) * pace
            if to_finish > stop - now:
                busy += (stop - now) * active
                energy += (stop - now) * active * extra_power[at(rung)]
                clock += (stop - now) * (1 / pace)
                now = stop
                if stop == arrival:
                    break
                continue
            busy += to_finish * active
            energy += to_finish * active * extra_power[at(rung)]
            now += to_finish
            clock = heap[0, FINISH]
            _tally(tallies, thresholds, int(heap[0, CELL]), now - heap[0, ARRIVAL])
            present -= 1
            rung = min(rung, present)
            _pop(heap, present)

        if arrival >= until:
            break
        position = runs[at(feed), 0] + 1
        runs[at(feed), 0] = position
        heads[at(feed)] = times[at(position)] if position < runs[at(feed), 1] else until
        if arrival >= batch_end:
            index = int(arrival / batch_length)
            batch, batch_end = index % batches, (index + 1) * batch_length
        if present >= limit:
            state[FAILED] += 1
            tallies[feed, batch, DONE] += 1
            for column in range(thresholds.shape[1]):
                tallies[feed, batch, LATE + column] += thresholds[feed, column] < np.inf
            continue
        now = arrival
        clock = clock if present else 0.0  # restarting the clock keeps its precision
        size = works[at(position - 1)]
        work += size
        _push(heap, present, clock + size, arrival, float(feed << 16 | batch))
        present += 1
        if not delay:
            rung = min(present, top)
        elif present <= top:
            in_force_from[present] = arrival + delay

    state[NOW], state[CLOCK], state[PRESENT], state[RUNG] = now, clock, present, rung
    state[BUSY] += busy / cores
    state[ENERGY] += energy / cores
    state[WORK] += work


@inlined
def _tally(tallies: Floats, thresholds: Floats, cell: int, response: float) -> None:
    feed, batch = at(cell >> 16), at(cell & 0xFFFF)
    tallies[feed, batch, DONE] += 1
    tallies[feed, batch, RESPONSE] += response
    tallies[feed, batch, LATE] += response >= thresholds[feed, 0]
    tallies[feed, batch, LATE + 1] += response >= thresholds[feed, 1]
    for column in range(2, thresholds.shape[1]):  # usually none, and a loop is slow to enter
        tallies[feed, batch, LATE + column] += response >= thresholds[feed, column]


@inlined
def _copy(source: Floats, row: int, target: Floats, to: int) -> None:
    target[at(to), FINISH] = source[at(row), FINISH]
    target[at(to), ARRIVAL] = source[at(row), ARRIVAL]
    target[at(to), CELL] = source[at(row), CELL]


@inlined
def _push(heap: Floats, size: int, finish: float, arrival: float, cell: float) -> None:
    hole = size
    while hole and heap[at((hole - 1) >> 1), FINISH] > finish:
        _copy(heap, (hole - 1) >> 1, heap, hole)
        hole = (hole - 1) >> 1
    heap[at(hole), FINISH], heap[at(hole), ARRIVAL], heap[at(hole), CELL] = finish, arrival, cell


@inlined
def _pop(heap: Floats, last: int) -> None:
    """Replace the root with row `last`, and sift it down."""
    hole, child = 0, 1
    while child < last:
        child += int(heap[at(child + 1), FINISH] < heap[at(child), FINISH])
        if heap[at(child), FINISH] >= heap[at(last), FINISH]:
            break
        _copy(heap, child, heap, hole)
        hole, child = child, 2 * child + 1
    _copy(heap, last, heap, hole)
