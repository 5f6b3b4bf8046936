"""What a host supports, what stands in the way, and its entry for the fleet file."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from lowgear_agent.errors import AgentError, naming_shortage
from lowgear_agent.host.cpufreq.capabilities import P_STATE_KHZ
from lowgear_agent.host.cpufreq.delay import estimated_delay
from lowgear_agent.host.cpufreq.files import GOVERNOR, MAX
from lowgear_agent.host.cpufreq.other_tuners import running_tuners
from lowgear_agent.host.cpufreq.policy import (
    KHZ_PER_GHZ,
    CpuPolicy,
    cpus_of,
    find_policies,
    ghz,
    split_cores,
)
from lowgear_agent.host.energy import Rapl
from lowgear_agent.host.sysfs import Machine, format_cpus, name_cpus, parse_cpus, read_optional
from lowgear_agent.state import lock_directory


@dataclass(frozen=True)
class CpuGroup:
    """CPUs with the same speeds, which can be one server. Speeds are in GHz."""

    name: str
    cpus: str
    cores: int
    policies: int
    driver: str
    governors: list[str]  # now in use
    method: str
    min: float
    max: float
    steps: list[float]
    turbo: float | None
    switch_delay: float


@dataclass
class HostFindings:
    groups: list[CpuGroup] = field(default_factory=list)
    energy_zones: list[str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@naming_shortage()
def examine(machine: Machine, cpus: frozenset[int] | None, name: str) -> HostFindings:
    """Look, and change nothing."""
    findings = HostFindings()
    try:
        policies = find_policies(machine, cpus)
    except AgentError as error:
        findings.obstacles.append(str(error))
        return findings
    owned = cpus or machine.present()
    alike: dict[object, list[CpuPolicy]] = defaultdict(list)
    for policy in policies:
        alike[policy.driver, policy.lowest, policy.sustained].append(policy)
    for number, members in enumerate(alike.values(), 1):
        title = name if len(alike) == 1 else f"{name}-{number}"
        findings.groups.append(_describe(machine, title, members))
    if problem := split_cores(machine, owned):
        findings.obstacles.append(problem)
    findings.obstacles += _obstacles(machine, policies)
    findings.notes += _notes(machine, owned, policies, hybrid=len(alike) > 1)
    findings.notes += _turbo_notes(policies)
    if len(alike) > 1:
        delay = estimated_delay(policies)
        findings.notes.append(f"One agent for all of them would need a switch_delay of {delay:f}.")
    try:
        findings.energy_zones = Rapl(machine, owned).zones
    except AgentError as error:
        findings.notes.append(f"Energy will be unknown. {error}")
    return findings


def fleet_entry(groups: Sequence[CpuGroup]) -> str:
    """YAML for the fleet file's `servers`. JSON is YAML, and quotes any name safely."""
    lines = []
    for group in groups:
        steps = f", steps: {json.dumps(group.steps)}" if group.steps else ""
        lines += [
            f"  - name: {json.dumps(group.name)}  # lowgear-agent run --cpus {group.cpus}",
            f"    cores: {group.cores}",
            f"    speed: {{min: {group.min}, max: {group.max}{steps}}}",
            f"    switch_delay: {group.switch_delay:f}",
            "    # power: what `lowgear-agent measure` prints",
            "    # applications: the names of those that it may host",
        ]
    return "\n".join(lines)


def _describe(machine: Machine, name: str, policies: list[CpuPolicy]) -> CpuGroup:
    first = policies[0]
    cpus = frozenset(cpu for policy in policies for cpu in policy.cpus) & machine.online()
    shared_steps = set(first.steps).intersection(*(policy.steps for policy in policies))
    highest = min(max(policy.highest, policy.hidden_turbo) for policy in policies)
    return CpuGroup(
        name=name,
        cpus=format_cpus(cpus),
        cores=machine.core_count(cpus),
        policies=len(policies),
        driver=first.driver,
        governors=sorted({read_optional(policy.path / GOVERNOR) for policy in policies}),
        method="limits" if first.set_by_limits else "userspace",
        min=first.lowest / KHZ_PER_GHZ,
        max=first.sustained / KHZ_PER_GHZ,
        steps=[khz / KHZ_PER_GHZ for khz in sorted(shared_steps) if khz <= first.sustained],
        turbo=highest / KHZ_PER_GHZ if highest > first.sustained else None,
        switch_delay=estimated_delay(policies),
    )


def _obstacles(machine: Machine, policies: list[CpuPolicy]) -> list[str]:
    found = [
        f"{tuner} is running, and can set CPU speeds too. Stop it, or have it leave cpufreq alone."
        for tuner in running_tuners(machine)
    ]
    if not all(os.access(policy.path / MAX, os.W_OK) for policy in policies):
        found.append("This user cannot write to cpufreq. Run the agent as root.")
    if capped := [policy for policy in policies if policy.cap and not _caps_only_turbo(policy)]:
        found.append(_describe_cap(capped))
    if raised := [policy for policy in policies if policy.floor > policy.lowest + P_STATE_KHZ]:
        found.append(
            f"min_perf_pct keeps {cpus_of(raised)} at {ghz(raised[0].floor)} or more. "
            f"Write 0 to {machine.cpu_dir / 'intel_pstate/min_perf_pct'}."
        )
    if chosen := [policy for policy in policies if policy.firmware_mode]:
        found.append(
            f"The firmware chooses the speed of {cpus_of(chosen)}: {chosen[0].firmware_mode}"
        )
    return found


def _caps_only_turbo(policy: CpuPolicy) -> bool:
    return bool(policy.cap and policy.base and policy.highest >= policy.base)


def _describe_cap(policies: list[CpuPolicy]) -> str:
    slowest = min(policies, key=lambda policy: policy.highest)
    assert slowest.cap is not None
    return (
        f"The speed of {cpus_of(policies)} is capped at {ghz(slowest.highest)} by "
        f"{slowest.cap.cause}. {slowest.cap.fix}"
    )


def _turbo_notes(policies: list[CpuPolicy]) -> list[str]:
    notes = []
    if unknown := [policy for policy in policies if not (policy.base or policy.turbo_off)]:
        notes.append(
            f"The base speed of {cpus_of(unknown)} is unknown, so `max` may be a turbo speed, "
            "which cannot be held. Check it with `lowgear-agent measure` or the data sheet."
        )
    if hidden := [policy for policy in policies if policy.hidden_turbo]:
        notes.append(
            f"The top step of {cpus_of(hidden)} allows turbo (boost), so it runs faster, and uses "
            f"more power, than {ghz(hidden[0].highest)}. Take its power from "
            "`lowgear-agent measure`, or turn boost off."
        )
    if capped := [policy for policy in policies if _caps_only_turbo(policy)]:
        notes.append(f"Full speed is less than it could be. {_describe_cap(capped)}")
    if off := [policy for policy in policies if policy.turbo_off]:
        notes.append(f"Turbo is off on {cpus_of(off)}, and the agent leaves it off.")
    return notes


def _notes(
    machine: Machine, owned: frozenset[int], policies: list[CpuPolicy], *, hybrid: bool
) -> list[str]:
    notes = []
    if hybrid:
        notes.append(
            "The CPUs differ. Run one agent for each group, with its own --name, --cpus, "
            "--state-dir and --socket; one agent for all is held to the slowest."
        )
    if offline := owned - machine.online():
        notes.append(f"Offline, and not counted: {name_cpus(offline)}.")
    domains = (read_optional(policy.path / "freqdomain_cpus") for policy in policies)
    if others := parse_cpus(" ".join(domains)) - owned:
        notes.append(f"The hardware ties this clock to {name_cpus(others)}: the higher speed wins.")
    if held := [policy for policy in policies if _is_held(policy)]:
        notes.append(f"An agent holds {cpus_of(held)}, and may have set the governor shown.")
    return notes


def _is_held(policy: CpuPolicy) -> bool:
    descriptor = lock_directory(policy.path)
    if descriptor is not None:
        os.close(descriptor)
    return descriptor is None
