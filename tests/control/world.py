"""A model fleet, in virtual time, around the real rollout logic and the real rosters.

Messages wait in queues and are lost with their link, agents go on by their last assignment,
and a crash leaves the controller only what it stored.
"""

from collections import deque
from dataclasses import dataclass, field, replace

from pydantic import TypeAdapter

from lowgear.control.assignments import balancer_assignments, server_assignments
from lowgear.control.layout import Layout, rungs_of
from lowgear.control.rollout import UNKNOWN, Rollout, Step, View, advance, begin
from lowgear.control.roster import Link, Roster
from lowgear.control.timers import Timers
from lowgear_proto.v1 import agent_pb2 as pb

FULL = 10.0
DRAIN, TIMEOUT, RETURN = 3, 8, 2
SERVERS, BALANCERS = ("s1", "s2", "s3", "s4"), ("lb1", "lb2", "lb3")
STORED = TypeAdapter(Rollout)


def layout(speeds, shares, balancers=("lb1",)):
    """`speeds` holds a number or a ladder for each server; `shares`, a row for each application."""
    servers = {}
    for name, speed in speeds.items():
        ladder = speed if isinstance(speed, list) else []
        busy = max(ladder, default=speed)
        servers[name] = pb.SpeedAssignment(
            idle_speed=1, busy_speed=busy, ladder=ladder, full_speed=FULL, cores=1
        )
    routes = [
        pb.Route(application=app, backends=[pb.Backend(server=s, share=p) for s, p in row.items()])
        for app, row in shares.items()
    ]
    flat = {(app, s): p for app, row in shares.items() for s, p in row.items()}
    return Layout(servers, dict.fromkeys(balancers, pb.RoutingAssignment(routes=routes)), flat)


def random_layout(chance):
    names = chance.sample(SERVERS, chance.randint(1, len(SERVERS)))
    speeds = {
        name: [chance.randint(2, 9) for _ in range(chance.randint(1, 3))]
        if chance.random() < 0.4
        else chance.randint(2, 9)
        for name in names
    }
    shares = {}
    for app in ("web", "api"):
        weights = [chance.randint(1, 5), *(chance.randint(0, 5) for _ in names[1:])]
        shares[app] = {name: w / sum(weights) for name, w in zip(names, weights, strict=True)}
    return layout(speeds, shares, chance.sample(BALANCERS, chance.randint(1, len(BALANCERS))))


def speed_at(plan, present):
    if plan is None or plan.paused:  # without an agent's hand, a host's governor goes flat out
        return FULL
    rungs = rungs_of(plan)
    return rungs[min(present, len(rungs)) - 1]


def as_fast(actual, planned):
    most = actual.full_speed if actual else FULL
    return all(speed_at(actual, n) >= min(most, speed_at(planned, n)) for n in range(1, 5))


@dataclass
class Traffic:
    """What a balancer sends by one assignment."""

    assignment: pb.Assignment
    missed_raise: frozenset
    until: float = float("inf")


@dataclass
class Host:
    name: str
    linked: bool = False
    left: float = float("-inf")
    in_force: pb.Assignment | None = None
    inbox: deque = field(default_factory=deque)
    outbox: deque = field(default_factory=deque)
    traffic: list = field(default_factory=list)


class World:
    def __init__(self, drain=DRAIN):
        self.now, self.drain = 0, drain
        self.layouts = {UNKNOWN: Layout()}
        self.state = Rollout()
        self.hosts = {name: Host(name) for name in SERVERS + BALANCERS}
        self.crash()

    # The controller

    def crash(self):
        self.state = STORED.validate_json(STORED.dump_json(self.state))
        self.loaded = {n: self.layouts[n] for n in self.state.revisions | {UNKNOWN}}
        self.servers, self.balancers = Roster("epoch", 60), Roster("epoch", 60)
        self.timers = Timers(self.now)
        for host in self.hosts.values():
            host.linked, host.left = False, self.now
            host.outbox.clear()
        self._publish()

    def push(self, new):
        assert self.state.step is Step.DONE
        number = len(self.layouts)
        self.layouts[number] = self.loaded[number] = new
        self._adopt(begin(self.state, number, self.loaded, self._view()))
        return number

    def decide(self):
        """Make at most one transition, so that anything can happen between two."""
        new = advance(self.state, self.loaded, self._view())
        changed = new != self.state
        if changed:
            self._adopt(new)
        return changed

    def toggle_pause(self):
        self._adopt(replace(self.state, paused=not self.state.paused))

    def _adopt(self, new):
        self.timers.note(self.state, new, self.now)
        self.state = new
        self.loaded = {n: self.loaded[n] for n in new.revisions | {UNKNOWN}}
        self._publish()
        self._drop_retired_balancers()

    def _publish(self):
        self.servers.assign(server_assignments(self.state, self.loaded))
        self.balancers.assign(balancer_assignments(self.state, self.loaded))

    def _view(self):
        recent = frozenset(n for n, host in self.hosts.items() if self.now - host.left < RETURN)
        return View(
            replace(self.servers.view(), returning=recent),
            replace(self.balancers.view(), returning=recent),
            timed_out=self.now - self.timers.step_began >= TIMEOUT,
            drained=self.now - self.timers.drain_began >= self.drain,
        )

    def _agent(self, name):
        return (self.servers if name in SERVERS else self.balancers)[name]

    # The network and the agents

    def connect(self, name):
        host = self.hosts[name]
        if not host.linked:
            host.linked = True
            host.inbox.clear()
            applied = host.in_force.version if host.in_force else None
            self._agent(name).attach(pb.Hello(name=name, applied=applied), Link(name))

    def disconnect(self, name):
        host = self.hosts[name]
        if host.linked:
            host.linked, host.left = False, self.now
            host.outbox.clear()  # but what is in its inbox may still arrive
            self._agent(name).detach()

    def send(self, name):
        if self.hosts[name].linked and (message := self._agent(name).take_message()):
            self.hosts[name].inbox.append((message, frozenset(self.state.behind)))

    def receive(self, name, *, accept=True):
        host = self.hosts[name]
        if not host.inbox:
            return
        message, missed_raise = host.inbox.popleft()
        if host.in_force and message.version.serial <= host.in_force.version.serial:
            assert message == host.in_force, "a stale version, or one with two meanings"
        elif accept:
            host.in_force = message
            if host.traffic:
                host.traffic[-1].until = min(host.traffic[-1].until, self.now + DRAIN)
            if name in BALANCERS:
                host.traffic.append(Traffic(message, missed_raise))
            self._check()
        if host.linked:
            applied = host.in_force == message
            host.outbox.append(pb.Answer(version=message.version, applied=applied, reason="no"))

    def answer(self, name):
        if self.hosts[name].outbox:
            self._agent(name).hear(self.hosts[name].outbox.popleft())

    def exchange(self, name, *, accept=True):
        self.send(name)
        self.receive(name, accept=accept)
        self.answer(name)

    def settle(self, down=(), rejecting=(), mute=()):
        """Let time pass until nothing more happens."""
        quiet = 0
        for _ in range(400):
            for name in self.hosts:
                (self.disconnect if name in down else self.connect)(name)
                self.send(name)
                if name not in mute:
                    self.exchange(name, accept=name not in rejecting)
            quiet = 0 if self.decide() else quiet + 1
            self.now += bool(quiet)
            if quiet > TIMEOUT:
                return
        raise AssertionError(f"the rollout does not end: {self.state}")

    def speed(self, name):
        return self.hosts[name].in_force.speed if self.hosts[name].in_force else None

    def shares(self, balancer="lb1"):
        (route,) = self.hosts[balancer].in_force.routing.routes
        return {backend.server: backend.share for backend in route.backends}

    # The invariant, checked whenever an agent changes anything

    def _drop_retired_balancers(self):
        """Clients leave a balancer that the operator has stopped and dropped from the fleet."""
        for name in set(BALANCERS) - self.state.routed.keys():
            host = self.hosts[name]
            if host.traffic or host.inbox:
                assert not host.linked and name not in self.layouts[self.state.target].balancers
            host.traffic.clear()
            host.inbox.clear()

    def _check(self):
        for name in BALANCERS:
            host = self.hosts[name]
            host.traffic = [traffic for traffic in host.traffic if traffic.until > self.now]
            for traffic in host.traffic:
                for route in traffic.assignment.routing.routes:
                    self._check_route(route, traffic)

    def _check_route(self, route, traffic):
        used = [backend for backend in route.backends if backend.share > 0]
        assert abs(sum(backend.share for backend in used) - 1) < 1e-9
        if all(backend.server in traffic.missed_raise for backend in used):
            return  # there was no server to give the traffic to but those that are down
        policy = self.layouts[traffic.assignment.revision]
        for backend in used:
            name, actual = backend.server, self.speed(backend.server)
            if as_fast(actual, policy.servers[name]):
                continue
            # It was down, so it may have what an older policy gave it, at that one's speed.
            assert name in traffic.missed_raise, f"{name} is too slow for its traffic"
            assert any(
                backend.share <= older.shares[route.application, name]
                and as_fast(actual, older.servers[name])
                for older in self.layouts.values()
                if name in older.servers
            ), f"{name} is too slow for its traffic"
