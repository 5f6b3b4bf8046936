"""The speed that busy CPUs deliver, against the one that was set. Speeds are in kHz."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median_low

from lowgear_agent.host.cpufreq.policy import KHZ_PER_GHZ, CpuPolicy
from lowgear_agent.host.sysfs import read_optional

TOLERANCE = 0.05
SAMPLED_POLICIES = 8
# On ARM the first is worked out from cycle counters, and on x86 the second.
READINGS = ("cpuinfo_avg_freq", "scaling_cur_freq", "cpuinfo_cur_freq")


@dataclass(frozen=True)
class Delivery:
    """Speeds are in GHz."""

    set: float
    delivered: float
    source: str  # "kernel", or "work" if it is only relative to the other speeds

    def warning(self) -> str | None:
        found = f"Set to {self.set:g} GHz, the CPUs delivered {self.delivered:g}"
        if self.source == "work":
            found += ", judging by the work done at each speed"
        if self.delivered < (1 - TOLERANCE) * self.set:
            return (
                f"{found}. A plan that counts on this speed will be late. Leave it out of the "
                "fleet file, or lift the power, thermal or firmware limit."
            )
        if self.delivered > (1 + TOLERANCE) * self.set:
            return f"{found}. Turbo or the firmware adds speed, and the power that goes with it."
        return None


def measured_speed(policy: CpuPolicy, khz: int) -> int | None:
    """The kernel's reading, unless it only repeats the `khz` that was asked for."""
    for name in READINGS:
        shown = read_optional(policy.path / name)
        if shown.isdigit() and int(shown) not in (0, khz):
            return int(shown)
    return None


def turbo_speed(policies: Sequence[CpuPolicy]) -> int:
    """What busy CPUs run at when asked for everything: the base speed, unless more shows."""
    first = policies[0]
    ceiling = max(first.highest, first.hidden_turbo)
    if ceiling == first.sustained:
        return ceiling
    sample = policies[:: math.ceil(len(policies) / SAMPLED_POLICIES)]
    shown = [read_optional(policy.path / "scaling_cur_freq") for policy in sample]
    boosted = [int(khz) for khz in shown if khz.isdigit() and int(khz) > first.sustained]
    return min(ceiling, median_low(boosted or [first.sustained]))


def judge(readings: Mapping[int, Sequence[float]], rates: Mapping[int, float]) -> list[Delivery]:
    """For each speed set: from each policy's mean reading, or else from the rate of work."""
    work_per_cycle = median_low(rate / khz for khz, rate in rates.items())
    found = []
    for khz, rate in rates.items():
        if shown := readings[khz]:
            slow = min(shown) < (1 - TOLERANCE) * khz  # one slow CPU makes requests late
            delivered, source = min(shown) if slow else max(shown), "kernel"
        elif len(rates) > 1 and work_per_cycle:
            delivered, source = rate / work_per_cycle, "work"
        else:
            continue
        found.append(Delivery(khz / KHZ_PER_GHZ, round(delivered / KHZ_PER_GHZ, 2), source))
    return found
