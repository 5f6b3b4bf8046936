"""What the controller knows of the fleet at this moment.

Every part of the controller may read it. Only runner.py changes the rollout and the revisions,
after it has stored them, only api/agent_service.py records what the agents say, only
watch/latency.py sets `to_hurry`, and only shifting/ changes `hosts` and `loads`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from lowgear.control import clock
from lowgear.control.agents.connections import Connections
from lowgear.control.errors import StoreError
from lowgear.control.health import Checks, Health, avoided_by_any, judge_health
from lowgear.control.options import ControllerOptions
from lowgear.control.revisions.addresses import Addresses
from lowgear.control.revisions.objectives import Owner
from lowgear.control.revisions.records import Proposal, Shift
from lowgear.control.revisions.revision import Revision, unpack
from lowgear.control.rollout.overload import Routing
from lowgear.control.rollout.record import UNKNOWN, Configs, Observed, routing_in_force
from lowgear.control.rollout.timers import Timers
from lowgear.control.sleep.record import HostRecord, Phase
from lowgear.control.store.sqlite import Store


@dataclass(eq=False)
class Hold:
    """What an operator's change needs of the hosts. While there is one, no capacity is given up."""

    everything: bool = False  # wake all that are not drained
    leaving: frozenset[str] = frozenset()  # wake others in their place
    joining: frozenset[str] = frozenset()  # wake them, though they are drained
    waiting_for: frozenset[str] | None = None  # the shifter's answer


class FleetState:
    def __init__(self, store: Store, addresses: Addresses, options: ControllerOptions) -> None:
        self.addresses, self.options, self.epoch = addresses, options, store.epoch
        self.rollout = store.rollout()
        self.last_revision = max(store.last_revision(), self.rollout.last_shift)
        self.stalled: StoreError | None = None  # why the rollout's next step cannot be stored
        self.revisions = {UNKNOWN: Revision()}  # those that the rollout refers to, by number
        for number in self.rollout.revisions - {UNKNOWN}:
            proposal = store.proposal(self.rollout.entry_of(number))
            self.revisions[number] = self.unpack(proposal, self.rollout.shifts.get(number))
        self.hosts: dict[str, HostRecord] = store.hosts()  # those that have no record are awake
        self.holds: list[Hold] = []
        self.loads: Sequence[float | None] = ()  # by set of gears, as a share of the highest one
        self.write_error: StoreError | None = None  # why the shifter's last write failed
        self.falling_back = False  # agents are told to act as if there were no controller
        self.may_be_asleep = frozenset[str]()  # for all that the store, an older backup, knows
        # By objective, the servers that it needs at full speed.
        self.to_hurry: Mapping[Owner, frozenset[str]] = dict.fromkeys(
            self.rollout.hurried_for, self.rollout.hurried
        )
        self.timers = Timers(clock.now())
        self.servers = Connections(store.epoch, options, expected=self.rollout.managed)
        self.balancers = Connections(store.epoch, options, expected=self.rollout.routed)

    def unpack(self, proposal: Proposal, shift: Shift | None = None) -> Revision:
        """Slow for a large fleet, so call it off the event loop."""
        return unpack(proposal, self.addresses, self.options.drift_window, shift)

    @property
    def target(self) -> Revision:
        """The revision that is in force, or on its way."""
        return self.revisions[self.rollout.target]

    @property
    def revision(self) -> int:
        """The number of `target` in the history. A shift has none of its own."""
        return self.rollout.entry_of(self.rollout.target)

    @property
    def pace(self) -> float:
        """The day's seconds in a real one: 1, except in an emulation."""
        return self.addresses.compression / self.addresses.time_scale

    @property
    def not_awake(self) -> frozenset[str]:
        return frozenset(name for name, host in self.hosts.items() if host.phase != Phase.AWAKE)

    @property
    def sleepers_in_service(self) -> frozenset[str]:
        """Those that are not awake, unless they are drained or have left the fleet."""
        known = self.target.promises.servers or self.hosts  # with no fleet, none has left it
        return self.not_awake.intersection(known) - self.target.drained

    @property
    def configs(self) -> Configs:
        return {number: revision.config for number, revision in self.revisions.items()}

    @property
    def checks(self) -> dict[str, Checks]:
        """Each balancer's last health checks, however old: it still routes by them."""
        return {name: agent.checks for name, agent in self.balancers.items() if agent.checks}

    @property
    def fresh_checks(self) -> dict[str, Checks]:
        """Those of the balancers that are in the fleet, and are reporting now."""
        agents = self.balancers.items()
        return {name: a.checks for name, a in agents if a.desired and a.checks and a.is_reporting}

    @property
    def health(self) -> Health:
        return judge_health(tuple(self.fresh_checks.values()))

    @property
    def routing(self) -> Routing:
        return routing_in_force(self.rollout, self.configs, avoided_by_any(self.checks.values()))

    @property
    def still_open(self) -> frozenset[str]:
        """The servers with connections on back ends that get no new ones, as last counted."""
        heard = (agent.open for agent in self.balancers.values() if agent.desired)
        return frozenset[str]().union(*heard)

    def observed(self) -> Observed:
        """What the next step of the rollout depends on."""
        now, drain, servers = clock.now(), self._drain_seconds(), self.servers.states()
        # A host that has died is not waited for. If its agent is there, its answer counts.
        excused = self.target.without | (self.health.down_servers - servers.attached)
        reported = {n: a for n, a in self.balancers.items() if a.has_reported_on_assignment()}
        steady = {n for n, a in reported.items() if a.has_reported_on_assignment(drain)}
        # One that the fleet has dropped is sent nothing more, so its routes cannot change.
        steady |= {n for n, a in self.balancers.items() if a.is_reporting and not a.desired}
        return Observed(
            servers=replace(servers, excused=excused) if excused else servers,
            balancers=self.balancers.states(),
            checks=self.checks,
            reported=frozenset(reported),
            steady=frozenset(steady),
            timed_out=now - self.timers.step_began >= self.options.step_timeout,
            drained=now - self.timers.drain_began >= drain,
            still_open=self.still_open,
            counting=frozenset(name for name, a in self.balancers.items() if a.owes_open_count),
            to_hurry=self.to_hurry,
            adrift=frozenset(
                n for n in self.rollout.routed if self.falling_back or self.balancers[n].is_adrift
            ),
        )

    def _drain_seconds(self) -> float:
        if self.options.drain is not None:
            return self.options.drain
        if not self.rollout.routed:
            return 0.0  # we have moved no traffic
        return 2 * max(self.revisions[n].config.longest_threshold for n in self.rollout.live)
