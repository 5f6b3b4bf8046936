"""What a report says, as plain data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from lowgear.fleet.model import Balancing

Status = Literal["kept", "unclear", "missed"]

HOURS_A_YEAR = 8766


@dataclass(frozen=True)
class LikeServers:
    """Like servers that the policy treats alike. Figures are for one of them."""

    names: tuple[str, ...]
    cores: int
    min_speed: float
    max_speed: float
    ladder: tuple[float, ...]  # empty if it gets no traffic
    rate: float
    utilisation: float
    power: float
    workers: int | None = None
    weights: tuple[tuple[str, int], ...] = ()  # by application, under least requests
    asleep: bool = False

    @property
    def label(self) -> str:
        if len(self.names) <= 2:
            return " and ".join(self.names)
        return f"{self.names[0]} and {len(self.names) - 1:,} more"


@dataclass(frozen=True)
class Tail:
    """One objective in the simulation."""

    kind: Literal["application", "server"]
    name: str
    threshold: float
    allowed: float
    late: float
    interval: tuple[float, float]
    status: Status
    worst_window: float | None
    curve: tuple[tuple[float, float], ...]  # a time, and the share that takes as long or longer


@dataclass(frozen=True)
class Flow:
    """Where one application's requests go."""

    application: str
    rate: float
    shares: tuple[tuple[str, float], ...]  # by pool, the largest first


@dataclass(frozen=True)
class Alternative:
    """The power of a plan for `multiple` times every threshold, or why there is none."""

    multiple: float
    power: float | None
    failure: str | None = None
    power_awake: float | None = None  # with its sleeping servers left on

    @property
    def counts_sleep(self) -> bool:
        return self.power_awake not in (None, self.power)


@dataclass(frozen=True)
class ReportContent:
    method: str
    certified: bool
    planned_for_another_objective: bool
    headroom: float | None
    requests: int
    power: float
    full_speed_power: float
    idle_power: float
    formula_servers: int  # those whose power comes from a formula, not from a table
    traces: tuple[str, ...]
    window: float | None
    tails: tuple[Tail, ...]  # the nearest to its limit first
    flows: tuple[Flow, ...]
    pools: tuple[LikeServers, ...]
    alternatives: tuple[Alternative, ...]
    balancing: Balancing = "random"  # the policy's, which every figure here follows
    planned_for_another_balancing: bool = False
    balancers: int = 1  # the most that share one application
    power_is_simulated: bool = False
    full_speed_is_simulated: bool = False
    saving_from_sleep: float = 0.0  # the part of the saving that needs servers switched off

    @property
    def saving(self) -> float:
        return self.full_speed_power - self.power

    @property
    def saving_share(self) -> float:
        return self.saving / self.full_speed_power if self.full_speed_power else 0.0

    @property
    def kwh_a_year(self) -> float:
        return self.saving * HOURS_A_YEAR / 1000

    @property
    def servers(self) -> int:
        return sum(len(pool.names) for pool in self.pools)

    @property
    def sleeping_servers(self) -> int:
        return sum(len(pool.names) for pool in self.pools if pool.asleep)

    @property
    def power_awake(self) -> float:
        return self.power + self.saving_from_sleep
