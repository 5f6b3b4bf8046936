"""Gets the plans that drains call for. draining.py has the rules; this does the I/O."""

from __future__ import annotations

import asyncio
from dataclasses import replace

from lowgear.control import clock
from lowgear.control.agents.probing import probe_back_ends
from lowgear.control.changes import geared
from lowgear.control.changes.draining import (
    check_names,
    check_some_are_left,
    routes_to,
    unrouted_on,
)
from lowgear.control.changes.jobs import Planner, ProgressCallback, Replan, job_for
from lowgear.control.revisions.records import Proposal
from lowgear.control.state import FleetState
from lowgear.errors import InputError
from lowgear.text import listed
from lowgear_proto.v1.operator_pb2 import SetDrainedRequest

_PROBE_SECONDS = 0.25


class DrainPlanner:
    def __init__(self, state: FleetState, planner: Planner) -> None:
        self._state, self._planner = state, planner

    async def plan(
        self,
        request: SetDrainedRequest,
        chosen: Proposal,
        in_force: Proposal,
        progress: ProgressCallback,
    ) -> Proposal | None:
        """What to roll out. Nothing, if those servers already are as asked."""
        target, health, servers = self._state.target, self._state.health, frozenset(request.servers)
        check_names(servers, target)
        drained = target.drained | servers if request.drained else target.drained - servers
        if drained == target.drained:
            return None
        check_some_are_left(drained - target.drained, target, health.down)
        if target.shift:
            self.check_room(request)
            return geared.with_drained(chosen, drained)
        if not request.force and (unrouted := unrouted_on(drained - target.drained, target)):
            raise InputError(
                f"Refused: no balancer of the fleet routes {listed(unrouted)}, so Lowgear cannot "
                "move that traffic. Nothing was changed. Take the server out of your own balancer, "
                "and then add --force to plan without it."
            )
        conditions = target.conditions.with_drained(drained)
        dead = conditions.left_out(target.expected.hosts) & (health.dead | in_force.summary.dead)
        if (job := job_for(conditions, dead, chosen, in_force)) is None:
            return chosen
        proposal, shortfall = await self._planner(job, progress)
        # To undrain, or to drain a server that has no traffic, leaves the fleet no worse off.
        serving = {server for (_, server), share in target.config.shares.items() if share}
        if shortfall and request.drained and servers & serving and not request.force:
            raise _too_few(drained, shortfall, "To run the rest at full speed, add --force.")
        return proposal

    async def around(self, chosen: Proposal, force: bool, progress: ProgressCallback) -> Proposal:
        """What stands in for an operator's choice, for as long as servers are drained."""
        if not (drained := self._state.target.drained):
            return chosen
        if chosen.summary.gears == "on":
            return replace(geared.with_drained(chosen, drained), chosen=chosen)
        conditions = chosen.summary.conditions.with_drained(drained)
        dead = frozenset(back_end for back_end in chosen.summary.dead if back_end[1] not in drained)
        proposal, shortfall = await self._planner(
            Replan(chosen, chosen, conditions, dead), progress
        )
        if shortfall and not force:
            raise _too_few(drained, shortfall, "Run `lowgear undrain` first, or push with --force.")
        return replace(proposal, chosen=chosen)

    def check_room(self, request: SetDrainedRequest) -> None:
        """Under gears, whether the hosts that are to be had can hold the load without those."""
        state, target = self._state, self._state.target
        if target.shift and target.gearbox and request.drained and not request.force:
            drained = target.drained.union(request.servers)
            failing = {name for name, host in state.hosts.items() if host.fails_to_wake}
            without = drained | failing | target.without
            if shortfall := geared.shortfall(target.gearbox, without, state.loads):
                raise _too_few(drained, shortfall, "To run the rest at full speed, add --force.")

    async def until_healthy(self, request: SetDrainedRequest, progress: ProgressCallback) -> None:
        """A service that has just been restarted needs a moment, and so do a proxy's checks."""
        state = self._state
        deadline = clock.now() + (0 if request.dry_run else state.options.step_timeout)
        while True:
            routes = routes_to(state.target.config, state.target.drained & {*request.servers})
            results = await probe_back_ends(state.balancers, routes)
            failing = [
                (n, b) for n, result in results.items() for b in result.backends if b.failure
            ]
            if not failing:
                return
            if clock.now() >= deadline:
                balancer, first = failing[0]
                raise InputError(
                    f"Refused: {first.application} on {first.server} does not answer balancer "
                    f"{balancer}: {first.failure}. Nothing was changed. Start the service, or "
                    "undrain it with --force."
                )
            progress(f"Waiting for {listed({b.server for _, b in failing})} to answer", 0.0)
            await asyncio.sleep(_PROBE_SECONDS)


def _too_few(drained: frozenset[str], shortfall: str, way_out: str) -> InputError:
    return InputError(
        f"Refused: no plan keeps the objectives with {listed(drained)} drained. Nothing was "
        f"changed. {way_out}\n  {shortfall}"
    )
