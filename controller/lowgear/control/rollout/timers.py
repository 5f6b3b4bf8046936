"""When the current step and the latest drain began. After a restart, both begin again."""

from __future__ import annotations

from lowgear.control.rollout.record import Rollout


class Timers:
    def __init__(self, now: float) -> None:
        self.step_began = self.drain_began = now

    def note(self, old: Rollout, new: Rollout, now: float) -> None:
        # A boost or a pause is a new question to the servers, and they get their full time for it.
        asked_anew = new.boosted - old.boosted or new.paused != old.paused
        if (old.step, old.target) != (new.step, new.target) or asked_anew:
            self.step_began = now
        if (old.step, old.draining, old.routed) != (new.step, new.draining, new.routed):
            self.drain_began = now
