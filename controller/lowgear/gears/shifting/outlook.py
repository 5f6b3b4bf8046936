"""What load to be ready for, from the rates that were counted. Immutable, and plain data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from lowgear.gears.shifting.demand import History, Samples, Surprise, peak_since, with_peak
from lowgear.gears.table import GearTable

_HOST_WINDOW, _SPEED_WINDOW = 600.0, 120.0  # hosts and speeds go by the highest load of these
_STEADY_COUNT = 3000.0  # requests that a rate is averaged over, unless it jumps
_FEWEST_AVERAGED = 3  # counts. On a compressed day, one alone would pass chance off as a rise
_SIGMAS = 4.0
_MARGIN_ON_SURPRISE = 1.5
_SURGE = 1.5  # a factor on the load; for less, the margin on speed will do until the next decision


@dataclass(frozen=True)
class Outlook:
    time: float  # when rates were last known
    rates: tuple[float, ...] = ()  # with the noise of counting taken out
    load: float = 0.0
    for_speed: float = 0.0  # the load that is expected until the next decision
    for_hosts: float = 0.0  # and within one waking time
    peaks: Samples = ()
    history: History = field(default_factory=History)
    surprise: Surprise = field(default_factory=Surprise)
    is_foretold: bool = False  # `for_hosts` is what an earlier day had

    @property
    def margin(self) -> float:
        """A factor on what is expected."""
        return 1 + _MARGIN_ON_SURPRISE * self.surprise.rise

    def after(
        self, table: GearTable, time: float, seconds: float, counted: Sequence[float]
    ) -> Outlook:
        """`counted` are the rates of the `seconds` up to `time`."""
        rates = _steadied(table, self.rates, counted, seconds)
        load = table.load(rates)
        peaks = with_peak(self.peaks, time, load, _HOST_WINDOW)
        history = self.history.after(time, load)
        # Below half of what the lowest gear holds, no rise matters.
        for_hosts = for_speed = max(peak_since(peaks, time - _SPEED_WINDOW), table.least_load / 2)
        foretold = 0.0
        if table.wake_time:
            recent = peaks[0][1]
            foretold = history.foretold(recent, table.wake_time)
            for_hosts = max(for_speed, recent, foretold)
            if (imminent := history.foretold(recent, 1.0)) > _SURGE * for_speed:
                for_speed = imminent
        surprise = self.surprise.after(time, seconds, load, for_hosts, table.wake_time)
        is_foretold = foretold == for_hosts > peaks[0][1]
        return Outlook(
            time, rates, load, for_speed, for_hosts, peaks, history, surprise, is_foretold
        )


def _steadied(
    table: GearTable, old: tuple[float, ...], counted: Sequence[float], seconds: float
) -> tuple[float, ...]:
    """A mean over enough requests, or the latest count if that is higher by more than chance."""
    if not (old and seconds):
        return old or tuple(counted)
    rates, counting = [], seconds / table.compression  # in the requests' own seconds
    longest = max(_HOST_WINDOW, _FEWEST_AVERAGED * table.interval)
    for application, was, now in zip(table.applications, old, counted, strict=True):
        burstiness = max(application.arrival_scv, 1.0)
        has_jumped = (now - was) * counting > _SIGMAS * math.sqrt(burstiness * (was * counting + 1))
        weight = max(was * counting / burstiness / _STEADY_COUNT, seconds / longest)
        rates.append(now if has_jumped else was + min(weight, 1.0) * (now - was))
    return tuple(rates)
