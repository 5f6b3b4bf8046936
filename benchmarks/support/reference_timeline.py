"""The judge of a replay's timeline. It shares no simulation code with Lowgear's.

It draws fresh requests at the recorded rates. reference_lines.py says what is in force when, and
reference_hosts.py takes the requests through the hosts. Where a timeline leaves room for doubt:

- A line's speeds hold at once, also for a host that it empties or puts to sleep. Such a host
  finishes its requests at that speed and at its awake power.
- A host that leaves `asleep` always takes its whole `wake_time`, and may be sent back meanwhile.
- A request belongs to the day on which it came. Those left at the end are followed until they end.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from benchmarks.support.reference import draw
from benchmarks.support.reference_hosts import Tally, empty_hosts, serve_until
from benchmarks.support.reference_lines import ROUNDING, owners_of_desks, spells
from lowgear.fleet.model import Trace

DAY = 86_400.0
BLOCK = 50_000  # about this many requests are in memory, beside those on the hosts


@dataclass(frozen=True)
class TimelineJudgement:
    power: float  # the mean
    worst_day: float  # the highest of `days`
    days: tuple[float, ...]  # for each, the highest late share of any objective over its limit
    wakes: float  # for each host of the fleet and each day


def follow(fleet, edges, rates_by_application, timeline_lines, seed=0):
    """Rate i holds from `edges[i]` to `edges[i + 1]`. Lines are JSON text, or parsed already.

    The requests depend on the seed, and not on the timeline. Raises `IllegalTimeline`.
    """
    edges = np.asarray(edges, float) - edges[0]
    rng, duration, owners = np.random.default_rng(seed), edges[-1], owners_of_desks(fleet)
    objectives = [*map(fleet.objective_of, fleet.servers), *(a.slo for a in fleet.applications)]
    days = _days(duration)
    tally = _empty_tally(days, len(fleet.servers) + owners, objectives)
    hosts, wakes = empty_hosts(len(fleet.servers), len(owners), rng), 0
    blocks = _blocks(fleet, edges, rates_by_application, rng)
    drawn_until, requests = next(blocks)
    for start, end, setting, woken in spells(fleet, timeline_lines):
        if start >= duration:
            continue  # only to check the remaining lines
        wakes, last_setting, end = wakes + woken.sum(), setting, min(end, duration)
        while drawn_until < end:
            hosts = serve_until(hosts, tally, setting, requests, drawn_until)
            drawn_until, requests = next(blocks)
        count = np.searchsorted(requests[0], end)
        hosts = serve_until(hosts, tally, setting, [column[:count] for column in requests], end)
        requests = [column[count:] for column in requests]
    power = float(hosts.states["energy"].sum() / duration)
    serve_until(hosts, tally, last_setting, [column[:0] for column in requests], math.inf)
    worst = tuple(_worst(tally, objectives, *day) for day in days)
    return TimelineJudgement(
        power, max(worst), worst, float(wakes / len(fleet.servers) / (duration / DAY))
    )


def _days(duration):
    """The start and end of each. A last part of a day stands for the final 24 hours."""
    ends = [*np.arange(DAY, duration - ROUNDING, DAY), duration]
    return [(max(end - DAY, 0.0), end) for end in ends]


def _empty_tally(days, column_of_desk, objectives):
    cuts = np.unique(days)
    thresholds = np.array([slo.threshold if slo else np.inf for slo in objectives], float)
    late, came = np.zeros((2, len(cuts) - 1, len(objectives)), np.int64)
    return Tally(cuts, column_of_desk, thresholds, late, came)


def _worst(tally, objectives, start, end):
    periods = slice(*np.searchsorted(tally.cuts, [start, end]))
    shares = tally.late[periods].sum(axis=0) / np.maximum(tally.came[periods].sum(axis=0), 1)
    pairs = zip(shares.tolist(), objectives, strict=True)
    return max((share / slo.violation for share, slo in pairs if slo), default=0.0)


def _blocks(fleet, edges, rates_by_application, rng):
    """Each block's end, and its requests in order: times, works, desks and dice."""
    owners = owners_of_desks(fleet)
    expected = [  # how many requests have come by each edge, on average
        np.append(0.0, np.cumsum(np.diff(edges) * rates_by_application[application.name]))
        for application in fleet.applications
    ]
    total = sum(expected)
    ends = np.append(np.interp(np.arange(BLOCK, total[-1], BLOCK), total, edges), edges[-1])
    streams = [
        _stream(application, edges, own, ends, np.flatnonzero(owners == index), rng)
        for index, (application, own) in enumerate(zip(fleet.applications, expected, strict=True))
    ]
    for end, *parts in zip(ends, *streams, strict=True):
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        if len(parts) > 1:
            order = np.argsort(columns[0], kind="stable")
            columns = [column[order] for column in columns]
        yield end, [*columns, rng.random(len(columns[0]))]


def _stream(application, edges, expected, ends, desks, rng):
    """One application's times, works and desks, up to each of `ends`.

    Requests come once a tick on average, and the clock ticks at the recorded rate. That keeps
    their burstiness at every rate.
    """
    batches = _batches(application, rng, math.ceil(expected[-1] / len(ends) / 4) + 10)
    ticks, works, latest = np.empty(0), np.empty(0), 0.0
    for start, end in itertools.pairwise([0.0, *ends]):
        last_tick = np.interp(end, edges, expected)
        while latest < last_tick:
            gaps, sizes = next(batches)
            ticks, works = np.append(ticks, latest + np.cumsum(gaps)), np.append(works, sizes)
            latest = ticks[-1]
        count = np.searchsorted(ticks, last_tick)
        times = np.interp(ticks[:count], expected, edges).clip(start, np.nextafter(end, 0))
        yield times, works[:count], desks[0] + rng.integers(len(desks), size=count)
        ticks, works = ticks[count:], works[count:]


def _batches(application, rng, size):
    """Gaps with a mean of 1, and works. A trace goes round and round from a random request."""
    traffic = application.traffic
    if isinstance(traffic, Trace):
        gaps = np.diff(traffic.times, prepend=traffic.times[-1] - traffic.period) * application.rate
        for first in itertools.count(rng.integers(len(gaps)), size):
            rows = np.arange(first, first + size) % len(gaps)
            yield gaps[rows], traffic.works[rows]
    while True:
        gaps = draw(traffic.interarrival, rng, size) * application.rate
        yield gaps, draw(traffic.work, rng, size)
