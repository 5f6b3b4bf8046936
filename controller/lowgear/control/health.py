"""What the balancers' health checks add up to. No I/O.

Health is a fact about one application on one server, which is called a back end. A balancer that
reaches none of an application's back ends may be cut off itself. It keeps the planned split, and
its word counts only if no other balancer reaches one either.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from lowgear_proto.v1.agent_pb2 import BalancerReport

BackEnd = tuple[str, str]  # (application, server)


@dataclass(frozen=True)
class Checks:
    """One balancer's latest results."""

    passing: frozenset[BackEnd] = frozenset()
    failing: frozenset[BackEnd] = frozenset()

    @classmethod
    def of(cls, report: BalancerReport) -> Checks:
        return cls(
            frozenset((b.application, b.server) for b in report.backends if b.healthy),
            frozenset((b.application, b.server) for b in report.backends if not b.healthy),
        )

    @cached_property
    def reached(self) -> frozenset[str]:
        """The applications that have a living back end."""
        return frozenset(application for application, _ in self.passing)

    @cached_property
    def unreached(self) -> frozenset[str]:
        """The applications that have none."""
        return frozenset(application for application, _ in self.failing) - self.reached

    @cached_property
    def avoided(self) -> frozenset[BackEnd]:
        """The back ends whose traffic this balancer sends to the others."""
        return frozenset(back_end for back_end in self.failing if back_end[0] in self.reached)


@dataclass(frozen=True)
class Health:
    checked: frozenset[BackEnd]  # of the others, nothing is known
    down: frozenset[BackEnd]  # for at least half of the balancers that check it
    dead: frozenset[BackEnd]  # for all of them
    unreached: frozenset[str]  # applications of which no balancer reaches any back end

    @cached_property
    def down_servers(self) -> frozenset[str]:
        """Those on which every application is down."""
        return _servers(self.down) - _servers(self.checked - self.down)


@lru_cache(maxsize=1)  # results seldom change
def judge_health(balancers: tuple[Checks, ...]) -> Health:
    """Pass only the balancers that are reporting now."""
    reached = frozenset[str]().union(*(checks.reached for checks in balancers))
    passes, failures = Counter[BackEnd](), Counter[BackEnd]()
    for checks in balancers:
        passes.update(checks.passing)
        failures.update(b for b in checks.failing if b in checks.avoided or b[0] not in reached)
    return Health(
        checked=frozenset(passes.keys() | failures.keys()),
        down=frozenset(b for b, count in failures.items() if count >= passes[b]),
        dead=frozenset(failures.keys() - passes.keys()),
        unreached=frozenset(application for application, _ in failures) - reached,
    )


def avoided_by_any(balancers: Iterable[Checks]) -> frozenset[BackEnd]:
    return frozenset[BackEnd]().union(*(checks.avoided for checks in balancers))


def named(back_ends: Iterable[BackEnd]) -> list[str]:
    return sorted(f"{application} on {server}" for application, server in back_ends)


def _servers(back_ends: Collection[BackEnd]) -> frozenset[str]:
    return frozenset(server for _, server in back_ends)
