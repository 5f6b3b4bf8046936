"""The balancer's role: keep a router programmed with the plan, less the back ends that are dead."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
from collections.abc import Container, Iterator, Mapping, Sequence

from lowgear_agent.balancer.draining import DrainingBackends
from lowgear_agent.balancer.health import DeadBackend, HealthMonitor, HealthSource
from lowgear_agent.balancer.probe_requests import answer_probe
from lowgear_agent.balancer.routers.connection_limits import ConnectionLimits
from lowgear_agent.balancer.routers.router import Proxy, RequestCounter, Router
from lowgear_agent.balancer.routes import Endpoint, Placement, Route, drained_of, endpoints_of
from lowgear_agent.balancer.shares import cut_off, without_dead
from lowgear_agent.balancer.validation import read_routes
from lowgear_agent.errors import AgentError, Rejected
from lowgear_proto.features import BY_NAME, DRAIN, LEAST_REQUESTS, PROBE
from lowgear_proto.file_limit import raise_file_limit
from lowgear_proto.v1 import agent_pb2 as pb

log = logging.getLogger(__name__)

_MOST_WARNINGS = 20
_OWN_CAUSES = (
    "its limit on open files, its free ports (net.ipv4.ip_local_port_range), "
    "its source addresses and its firewall"
)


class BalancerRole:
    tick_seconds = 0.1

    def __init__(
        self,
        router: Router,
        limits: ConnectionLimits | None = None,
        health: HealthSource | None = None,
        interval: float = 1.0,
    ) -> None:
        self._interval = interval
        self._router = router
        self._proxy = router if isinstance(router, Proxy) else None
        self._limits = limits
        self._health = self._proxy.health if self._proxy else health or HealthMonitor()
        self._draining = DrainingBackends()
        self._checks: asyncio.Task[None] | None = None
        self._plan: Sequence[Route] = ()
        self._dead: frozenset[Endpoint] = frozenset()  # by the checks, at the last tick
        self._left_out: frozenset[Endpoint] = frozenset()  # the dead, as the router last heard
        self._may_sleep: frozenset[Endpoint] = frozenset()
        self._counts: Mapping[Placement, int] = {}
        self._router_warnings: list[str] = []
        self._failures: dict[str, str] = {}  # of the router's calls, by their consequence
        self._maintain_at = 0.0

    @property
    def features(self) -> Sequence[str]:
        optional = {LEAST_REQUESTS: self._router.counts_requests, BY_NAME: self._proxy}
        return [PROBE, DRAIN, *(feature for feature, offered in optional.items() if offered)]

    async def start(self) -> None:
        raise_file_limit()
        await self._router.start()
        self._checks = asyncio.create_task(self._health.run())

    async def apply(self, assignment: pb.Assignment) -> None:
        # A controller knows that its back ends are awake. A fallback does not.
        may_sleep = frozenset[Endpoint]()
        if assignment.is_fallback or not assignment.HasField("version"):
            may_sleep = self._may_sleep | drained_of(self._plan)
        try:
            if self._proxy:
                await self._proxy.refresh()
            plan = self._accept(assignment)
            await self._health.watch([*self._plan, *plan], may_sleep)
            self._refuse_to_cut_off(plan)
            await self._program(plan)
            self._may_sleep = may_sleep
        except AgentError as error:
            raise Rejected(str(error)) from error
        finally:
            await self._health.watch(self._plan, self._may_sleep)

    async def until_next_tick(self) -> None:
        await asyncio.sleep(self.tick_seconds)

    async def tick(self) -> None:
        if self._checks and self._checks.done():
            self._checks.result()  # a fault in the checks must not pass for good health
        self._dead = frozenset(self._health.outages)
        with self._attempt("Could not update the back-end weights, so the old ones stand"):
            if self._dead != self._left_out:
                await self._program(self._plan)
                log.info("Updated the back-end weights. Back ends down: %d", len(self._left_out))
        if self._proxy and self._proxy.has_restarted:
            self._draining.look_again()
            self._maintain_at = 0.0
        if time.monotonic() >= self._maintain_at:
            self._maintain_at = time.monotonic() + self._interval
            if self._limits:
                self._limits.refresh(self._plan)
            self._router_warnings = []
            with self._attempt("Could not check or repair the routing rules"):
                self._router_warnings = await self._router.maintain()

    async def report(self) -> pb.Report:
        present: Mapping[Placement, int] = {}
        is_stale = True
        with self._attempt("Could not count connections, so the counts are out of date"):
            self._counts, is_stale = await self._router.connections(), False
            if isinstance(self._router, RequestCounter):
                present = self._router.present()
        unhealthy = self._dead | self._left_out
        table = self._limits.table if self._limits else None
        ports = self._limits.ports if self._limits else {}
        backends = [
            pb.BackendReport(
                application=route.application,
                server=backend.server,
                connections=self._counts.get(route.placement(backend), 0),
                healthy=backend.endpoint not in unhealthy,
                masquerade_ports=ports.get(backend.endpoint),
                present=present.get(route.placement(backend)),
            )
            for route in self._plan
            for backend in route.backends
        ]
        balancer = pb.BalancerReport(
            backends=backends,
            counts_are_stale=is_stale,
            conntrack_entries=table.entries if table else None,
            conntrack_limit=table.limit if table and table.limit else None,
        )
        report = pb.Report(balancer=balancer)
        with self._attempt("Could not count what is still open, so a drain cannot end"):
            draining = self._draining.endpoints
            if (counts := await self._router.still_open(draining) if draining else {}) is not None:
                report.balancer.draining.CopyFrom(pb.Draining(open=self._draining.settle(counts)))
        if self._proxy:
            report.balancer.routed_by_request.extend(self._proxy.routed_by_request)
            with self._attempt("Could not count late requests"):
                report.late_counts.extend(await self._proxy.late_counts())
        report.warnings.extend(self._warnings())
        return report

    async def probe(self, request: pb.Probe) -> pb.ProbeResult:
        result = await answer_probe(request, self._router, self._health, by_name=bool(self._proxy))
        if request.HasField("proposed"):
            try:
                self._accept(pb.Assignment(routing=request.proposed))
            except Rejected as error:
                result.refusal = str(error)
        return result

    async def close(self) -> None:
        if self._checks:
            self._checks.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._checks
        if self._limits:
            await self._limits.close()
        await self._router.close()

    @contextlib.contextmanager
    def _attempt(self, consequence: str) -> Iterator[None]:
        """One failing call of the router stops no other, and is a warning until it works again."""
        self._failures.pop(consequence, None)
        try:
            yield
        except AgentError as error:
            self._failures[consequence] = str(error)

    def _accept(self, assignment: pb.Assignment) -> Sequence[Route]:
        plan = read_routes(assignment, by_name=bool(self._proxy))
        if not self._router.counts_requests and any(route.by_least_requests for route in plan):
            raise Rejected(
                "This balancer's router cannot count requests, so it cannot route by least "
                "requests; push the fleet with --balancing random"
            )
        self._router.check(plan)
        return plan

    def _refuse_to_cut_off(self, plan: Sequence[Route]) -> None:
        outages = self._health.outages
        # Never trade back ends that may be alive for dead ones, nor living ones for unknown ones.
        for dead in (outages.keys(), outages.keys() | self._health.unknown):
            if routes := cut_off(self._plan, plan, dead):
                raise Rejected(_cut_off_reason(routes, outages))

    async def _program(self, plan: Sequence[Route]) -> None:
        dead = endpoints_of(plan).intersection(self._health.outages)
        programmed = [without_dead(route, dead) for route in plan]
        await self._router.apply(programmed)
        self._draining.follow([*plan, *programmed])
        self._plan, self._dead, self._left_out = plan, dead, dead

    def _warnings(self) -> list[str]:
        limits = self._limits.warnings() if self._limits else []
        # One cause, such as a proxy that is down, can fail every call.
        by_cause = {cause: effect for effect, cause in sorted(self._failures.items(), reverse=True)}
        failures = sorted(f"{effect}. {cause}" for cause, effect in by_cause.items())
        warnings = [*failures, *limits, *self._router_warnings]
        if self._health.unchecked:
            warnings.append(
                f"This balancer could not check {self._health.unchecked} of its back ends, so it "
                f"would miss their death; look at {_OWN_CAUSES}"
            )
        pools = (_pool_warning(route, self._left_out) for route in self._plan)
        warnings.extend(warning for warning in pools if warning)
        if (more := len(warnings) - _MOST_WARNINGS) > 0:
            warnings[_MOST_WARNINGS:] = [f"and {more} more warnings"]
        return warnings


def _cut_off_reason(routes: Sequence[Route], outages: Mapping[Endpoint, DeadBackend]) -> str:
    route, others = routes[0], len(routes) - 1
    backend = max(route.backends, key=lambda b: (b.endpoint not in outages, b.share))
    if outage := outages.get(backend.endpoint):
        cause = f"fails its check ({outage.cause})"
        where = "HAProxy's configuration" if backend.endpoint.name else "the fleet file"
        fix = f"Correct the address and port in {where}, or start the service there"
    else:
        cause, fix = "could not be checked from this balancer", f"Look at {_OWN_CAUSES}"
    also = f" The same goes for {others} more of the applications." if others else ""
    return (
        f"Application {route.application!r} would be left with no back end that answers: "
        f"server {backend.server!r} at {backend.endpoint} {cause}.{also} {fix}, and push again"
    )


def _pool_warning(route: Route, dead: Container[Endpoint]) -> str | None:
    if any(not backend.is_standby and backend.endpoint not in dead for backend in route.backends):
        return None
    if any(backend.endpoint not in dead for backend in route.backends):
        return f"No planned back end of {route.application!r} is up, so its standbys serve it"
    return f"No back end of {route.application!r} passes its check, so the planned split stands"
