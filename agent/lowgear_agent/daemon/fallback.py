"""When to follow an assignment's fallback. No I/O, no clock."""

from __future__ import annotations

import math

from lowgear_proto.v1 import agent_pb2 as pb

RETRY_SECONDS = 1.0


class Fallback:
    def __init__(self, now: float) -> None:
        self.assignment: pb.Assignment | None = None
        self.reason = ""  # why it is called for, from then until the next assignment
        self.is_in_force = False
        self._seconds = 0.0
        self._alone_since: float | None = now
        self._next_try = -math.inf

    def follow(self, assignment: pb.Assignment) -> None:
        """This one has been put in force, which ends the fallback of the last."""
        self.assignment = assignment.fallback if assignment.HasField("fallback") else None
        self._seconds = assignment.fallback_seconds
        self.reason, self.is_in_force, self._next_try = "", False, -math.inf

    def note_controller(self) -> None:
        """It has sent something, which one that refuses the Hello never does."""
        self._alone_since = None

    def note_stream_ended(self, now: float) -> None:
        if self._alone_since is None:
            self._alone_since = now

    def note_failure(self, now: float) -> None:
        self._next_try = now + RETRY_SECONDS

    def call_for(self, reason: str) -> None:
        if self.assignment is not None:
            self.reason = self.reason or reason

    def due(self, now: float) -> pb.Assignment | None:
        """What to apply now, if anything."""
        if self._alone_since is not None and not now - self._alone_since < self._seconds:
            self.call_for(f"the controller has been away for {self._seconds:g} s")
        is_due = self.reason and not self.is_in_force and now >= self._next_try
        return self.assignment if is_due else None
