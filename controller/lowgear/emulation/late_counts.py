"""Judges each response against its objectives, as the simulator does, in constant memory."""

from __future__ import annotations

from collections import Counter
from dataclasses import astuple, dataclass
from operator import sub

from lowgear.emulation.load import Response
from lowgear.fleet.model import Fleet, Objective


@dataclass
class Count:
    requests: int = 0
    failed: int = 0
    late: int = 0  # the failed among them
    latency: float = 0.0  # summed over those that did not fail

    @property
    def violation(self) -> float:
        return self.late / max(1, self.requests)

    @property
    def mean_response(self) -> float | None:
        answered = self.requests - self.failed
        return self.latency / answered if answered else None

    def add(self, response: Response, objective: Objective | None) -> None:
        self.requests += 1
        if response.server is None:
            self.failed += 1
            self.late += 1
        else:
            self.latency += response.latency
            self.late += objective is not None and response.latency >= objective.threshold

    def since(self, earlier: Count) -> Count:
        return Count(*map(sub, astuple(self), astuple(earlier)))


class LateCounts:
    """A server or an application is judged by its own objective, or else by the other's."""

    def __init__(self, fleet: Fleet) -> None:
        self._server_objectives = {s.name: fleet.objective_of(s) for s in fleet.servers}
        self._application_objectives = {a.name: a.slo for a in fleet.applications}
        self.total = Count()
        self.servers = {name: Count() for name in self._server_objectives}
        self.applications = {name: Count() for name in self._application_objectives}
        self.failures = Counter[str]()

    def record(self, response: Response) -> None:
        application = response.request.application
        of_application = self._application_objectives[application]
        of_server = None
        if response.server is None:
            self.failures[response.failure] += 1
        else:
            of_server = self._server_objectives[response.server]
            self.servers[response.server].add(response, of_server or of_application)
        self.applications[application].add(response, of_application or of_server)
        self.total.add(response, of_server or of_application)
