"""The agents of one role: who is attached, what each was sent, and what it answered."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from lowgear.control.readings import Readings
from lowgear.control.rollout import Agents
from lowgear_proto.v1.agent_pb2 import Answer, Assignment, Hello, Version

AgentState = Literal["applied", "pending", "rejected", "down", "unassigned"]

# An agent that restarts, or redials after its longest back-off, is back within this time.
RETURN_SECONDS = 5.0
_LONGEST_TEXT = 1000


@dataclass
class Link:
    """One stream from an agent."""

    peer: str
    expires: float | None = None  # when its certificate does
    heard: float = field(default_factory=time.monotonic)
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    closed: bool = False

    def close(self) -> None:
        self.closed = True
        self.wake.set()


class Agent:
    def __init__(self, name: str, epoch: str, window: float) -> None:
        self.name = name
        self.link: Link | None = None
        self.left = -math.inf
        self.software_version = ""
        self.readings = Readings(window)
        self.desired: Assignment | None = None
        self.revision = 0  # of the assignment in force; 0 if we cannot be sure
        self._serial_in_force = 0
        # Serials are not stored. The clock keeps a restart from using one twice, and if the
        # clock is wrong, the agent's hello puts us right.
        self._version = Version(epoch=epoch, serial=time.time_ns() // 1000)
        self._sent: Assignment | None = None  # what `_version` stands for
        self._current = False  # and that is the desired one
        self._due = False
        self._answer: Answer | None = None

    @property
    def applied(self) -> bool:
        return self._current and self._answer is not None and self._answer.applied

    @property
    def rejection(self) -> str | None:
        if self._current and self._answer is not None and not self._answer.applied:
            return self._answer.reason or "it gave no reason"
        return None

    @property
    def state(self) -> AgentState:
        if self.link is None:
            return "down"
        if self.desired is None:
            return "unassigned"
        return "applied" if self.applied else "rejected" if self.rejection else "pending"

    def attach(self, hello: Hello, link: Link) -> None:
        if self.link:
            self.link.close()
        self.link, self.software_version = link, clipped(hello.software_version)
        self._due, self._answer = True, None
        self.readings.restart()
        held = hello.applied
        if held != Version(epoch=self._version.epoch, serial=self._serial_in_force):
            self.revision = 0
        if held.epoch == self._version.epoch and held.serial > self._version.serial:
            self._version.serial, self._sent, self._current = held.serial, None, False

    def detach(self) -> None:
        self.link, self.left = None, time.monotonic()

    def assign(self, desired: Assignment | None) -> None:
        self.desired = desired
        self._current = desired is not None and desired == self._sent
        if self.link and not self._current:
            self.link.wake.set()

    def take_message(self) -> Assignment | None:
        """What to send now, if anything. A stream never carries one version twice."""
        if self.desired is None or (self._current and not self._due):
            return None
        if not self._current:
            self._version.serial += 1
            self._sent, self._current, self._answer = self.desired, True, None
        self._due = False
        message = Assignment(version=self._version)
        message.MergeFrom(self.desired)
        return message

    def hear(self, answer: Answer) -> None:
        if self._sent is None or answer.version != self._version:  # overtaken by a newer one
            if answer.applied:
                self.revision = 0
            return
        self._answer = Answer(applied=answer.applied, reason=clipped(answer.reason))
        if answer.applied:
            self.revision, self._serial_in_force = self._sent.revision, self._version.serial


class Roster(dict[str, Agent]):
    """Holds the agents that are attached, and those that a live revision names."""

    def __init__(self, epoch: str, window: float) -> None:
        super().__init__()
        self._epoch, self._window = epoch, window

    def __missing__(self, name: str) -> Agent:
        self[name] = Agent(name, self._epoch, self._window)
        return self[name]

    def expect_back(self, names: Iterable[str]) -> None:
        """After a restart, those that we knew are not down merely because they are not back yet."""
        for name in names:
            self[name].detach()

    def assign(self, assignments: Mapping[str, Assignment]) -> None:
        for name in self.keys() | assignments.keys():
            self[name].assign(assignments.get(name))

    def forget_strangers(self) -> None:
        long_ago = time.monotonic() - RETURN_SECONDS
        for agent in list(self.values()):
            if agent.link is None and agent.desired is None and agent.left < long_ago:
                del self[agent.name]

    def answers_due(self) -> bool:
        """Whether an agent that is up, or should soon be back, has yet to answer."""
        agents = self.view()
        assigned = {name for name, agent in self.items() if agent.desired}
        return bool(
            (assigned & (agents.attached | agents.returning)).difference(
                agents.applied, agents.rejected
            )
        )

    def view(self, excused: frozenset[str] = frozenset()) -> Agents:
        recently = time.monotonic() - RETURN_SECONDS
        return Agents(
            attached=frozenset(name for name, agent in self.items() if agent.link),
            returning=frozenset(name for name, agent in self.items() if agent.left > recently),
            excused=excused,
            applied=frozenset(name for name, agent in self.items() if agent.applied),
            rejected={name: why for name, agent in self.items() if (why := agent.rejection)},
            holding={
                name: agent.revision
                for name, agent in self.items()
                if agent.rejection and agent.revision
            },
        )


def clipped(text: str) -> str:
    """An agent's words, at a length that is safe to keep and to show."""
    return text[:_LONGEST_TEXT]
