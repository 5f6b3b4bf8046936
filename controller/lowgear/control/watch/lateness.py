"""When one objective counts as missed beyond chance, and when as kept again. No I/O or clock.

Late requests come in bursts, so single requests are no independent trials. Time is cut into slices
about as long as a burst, and each slice is a bet that its late share is above the limit. If the
objective holds, such bets lose on average, whatever happens within a slice, and winnings of e^x
take about e^x slices or more to come by chance. Losses are never carried below zero, which makes
this a CUSUM test: a quiet past does not delay the alarm.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import Literal

from lowgear.control.agents.late_counts import Tally
from lowgear.control.revisions.objectives import WatchedObjective

Verdict = Literal["met", "unclear", "missed", "unknown"]

_PROOF = 16.0  # the logarithm of the winnings that rule out chance
_FEWEST_SLICES = 8  # no shorter burst is proof
_FIRST_PROBATION, _PROBATION_GROWTH, _LONGEST_PROBATION = 30.0, 4, 7200.0


class Evidence:
    """That the late share is above `limit`. Small stakes find slight misses."""

    def __init__(self, limit: float) -> None:
        self._limit = limit
        small = (limit * 4**n for n in range(math.ceil(math.log(0.25 / limit, 4))))
        self._stakes: Sequence[float] = (*small, 0.5, 0.9)
        self.forget()

    def weigh(self, late_share: float, began: float) -> float | None:
        """Take in a slice. If the miss is now proven, return when it began, and start again."""
        excess = late_share / self._limit - 1
        for index, stake in enumerate(self._stakes):
            won, since = self._streaks[index]
            gain = min(_PROOF / _FEWEST_SLICES, math.log1p(stake * excess))
            self._streaks[index] = max(0.0, won + gain), since if won else began
        won, since = max(self._streaks)
        if won < _PROOF:
            return None
        self.forget()
        return since

    def forget(self) -> None:
        self._streaks = [(0.0, 0.0)] * len(self._stakes)  # by stake: the winnings, and since when


class Lateness:
    """One objective's recent requests, and whether its servers must run at full speed.

    They do from a proven miss until the objective has held for a probation. That grows with each
    miss, so a plan that is too slow is tried ever more rarely.
    """

    def __init__(
        self, objective: WatchedObjective, window: float, now: float, *, held: bool = False
    ) -> None:
        self.objective, self.holds_full_speed = objective, held
        self.recent = Tally()  # over the window, or since a proven miss began
        self.missed_at_full_speed = False
        self._window, self._gains = window, deque[tuple[float, Tally]]()
        self._evidence, self._slice, self._slice_began = Evidence(objective.tolerated), Tally(), now
        self._is_timed = self._was_at_full_speed = False
        self._missed_at = self._released_at = -math.inf
        self._kept_since: float | None = now  # None from a miss until the objective holds again
        self._probation = _FIRST_PROBATION

    @property
    def verdict(self) -> Verdict:
        if (share := self.recent.late_share) is None:
            return "unknown"
        if self._kept_since is None:
            return "missed"
        return "met" if share <= self.objective.violation else "unclear"

    def follow(self, objective: WatchedObjective) -> None:
        """The same threshold and violation, under another plan."""
        if objective.tolerated != self.objective.tolerated:
            self._evidence = Evidence(objective.tolerated)
        self.objective = objective

    def start_over(self) -> None:
        """The operator has chosen another policy, which is not to blame for the past."""
        self._evidence.forget()
        self._probation, self._released_at = _FIRST_PROBATION, -math.inf
        if not self._is_timed:  # nothing else could ever end the hold
            self._release(-math.inf)

    def advance(self, gain: Tally | None, now: float, *, at_full_speed: bool) -> None:
        """`gain` is what has ended since the last call, or None if nobody times these requests."""
        self._is_timed = gain is not None
        if self.holds_full_speed and at_full_speed and not self._was_at_full_speed:
            self._evidence.forget()  # what follows tells whether speed is the cause
        self._was_at_full_speed = at_full_speed
        self._slide(gain or Tally(), now)
        if now - self._slice_began >= self.objective.slice_seconds and self._slice.requests:
            onset = self._evidence.weigh(self._slice.late / self._slice.requests, self._slice_began)
            self._slice, self._slice_began = Tally(), now
            if onset is not None:
                self._drop_until(onset)  # clients slow down in a miss, so the calm would hide it
                self._miss(now)
        if self.holds_full_speed:
            self._recover(now)

    def _slide(self, gain: Tally, now: float) -> None:
        if gain.requests:
            self._gains.append((now, gain))
            self.recent, self._slice = self.recent.plus(gain), self._slice.plus(gain)
        self._drop_until(now - self._window)

    def _drop_until(self, time: float) -> None:
        while self._gains and self._gains[0][0] <= time:
            self.recent = self.recent.minus(self._gains.popleft()[1])

    def _miss(self, now: float) -> None:
        if not self.objective.is_stated:
            return
        self.missed_at_full_speed = self.holds_full_speed and self._was_at_full_speed
        if not self.holds_full_speed:
            is_relapse = now - self._released_at < _LONGEST_PROBATION
            longer = min(_PROBATION_GROWTH * self._probation, _LONGEST_PROBATION)
            self._probation = longer if is_relapse else _FIRST_PROBATION
        self.holds_full_speed, self._missed_at, self._kept_since = True, now, None

    def _recover(self, now: float) -> None:
        """No news is not good news. No requests is: then none was late."""
        if not self._is_timed or self.recent.late > self.objective.tolerated * self.recent.requests:
            return
        if self._kept_since is None:
            if now - self._missed_at > _FEWEST_SLICES * self.objective.slice_seconds:
                self._kept_since, self.missed_at_full_speed = now, False
        elif now - self._kept_since >= self._probation:
            self._release(now)

    def _release(self, now: float) -> None:
        self.holds_full_speed = self.missed_at_full_speed = False
        self._kept_since = self._released_at = now
