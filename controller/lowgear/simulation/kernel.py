"""The processor-sharing event loop.

All requests on a server advance at the same rate, so one virtual clock measures the work that
each has received. A request ends when that clock reaches its value at arrival plus the request's
work, and a heap of those values makes each request cost O(log n).
"""

import numpy as np

from lowgear.fleet.model import Floats, Ints
from lowgear.simulation.jit import compiled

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
    speeds, extra_power, in_force_from = rungs[0], rungs[1], rungs[2]
    busy = energy = work = 0.0
    batches, batch, batch_end = tallies.shape[1], 0, -1.0
    while True:
        arrival, feed = until, -1
        for candidate in range(len(runs)):
            if runs[candidate, 0] < runs[candidate, 1] and times[runs[candidate, 0]] < arrival:
                arrival, feed = times[runs[candidate, 0]], candidate

        while present:
            stop = arrival
            if rung < min(present, top):
                if in_force_from[rung + 1] <= now:
                    rung += 1
                    continue
                stop = min(stop, in_force_from[rung + 1])
            active = min(float(present), cores)
            rate = speeds[rung] * active / present
            to_finish = (heap[0, FINISH] - clock) / rate
            finishes = now + to_finish <= stop
            elapsed = to_finish if finishes else stop - now
            busy += elapsed * active
            energy += elapsed * active * extra_power[rung]
            if not finishes:
                clock += elapsed * rate
                now = stop
                if stop == arrival:
                    break
                continue
            now += elapsed
            clock = heap[0, FINISH]
            response, cell = now - heap[0, ARRIVAL], int(heap[0, CELL])
            origin, origin_batch = cell >> 16, cell & 0xFFFF
            tallies[origin, origin_batch, DONE] += 1
            tallies[origin, origin_batch, RESPONSE] += response
            for column in range(thresholds.shape[1]):
                tallies[origin, origin_batch, LATE + column] += (
                    response >= thresholds[origin, column]
                )
            present -= 1
            rung = min(rung, present)
            _pop(heap, present)

        if feed < 0:
            break
        size = works[runs[feed, 0]]
        runs[feed, 0] += 1
        if arrival >= batch_end:
            index = int(arrival / batch_length)
            batch, batch_end = index % batches, (index + 1) * batch_length
        if present >= limit:
            state[FAILED] += 1
            tallies[feed, batch, DONE] += 1
            for column in range(thresholds.shape[1]):
                tallies[feed, batch, LATE + column] += thresholds[feed, column] < np.inf
            continue
        if not present:
            now, clock = arrival, 0.0  # restarting the clock keeps its precision
        work += size
        _push(heap, present, clock + size, arrival, float(feed << 16 | batch))
        present += 1
        if present <= top:
            in_force_from[present] = arrival + delay

    state[NOW], state[CLOCK], state[PRESENT], state[RUNG] = now, clock, present, rung
    state[BUSY] += busy / cores
    state[ENERGY] += energy / cores
    state[WORK] += work


@compiled
def _copy(source: Floats, row: int, target: Floats, to: int) -> None:
    target[to, FINISH] = source[row, FINISH]
    target[to, ARRIVAL] = source[row, ARRIVAL]
    target[to, CELL] = source[row, CELL]


@compiled
def _push(heap: Floats, size: int, finish: float, arrival: float, cell: float) -> None:
    hole = size
    while hole and heap[(hole - 1) >> 1, FINISH] > finish:
        _copy(heap, (hole - 1) >> 1, heap, hole)
        hole = (hole - 1) >> 1
    heap[hole, FINISH], heap[hole, ARRIVAL], heap[hole, CELL] = finish, arrival, cell


@compiled
def _pop(heap: Floats, last: int) -> None:
    """Replace the root with row `last`, and sift it down."""
    hole, child = 0, 1
    while child < last:
        child += int(heap[child + 1, FINISH] < heap[child, FINISH])
        if heap[child, FINISH] >= heap[last, FINISH]:
            break
        _copy(heap, child, heap, hole)
        hole, child = child, 2 * child + 1
    _copy(heap, last, heap, hole)
