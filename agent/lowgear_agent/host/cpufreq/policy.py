"""The host's cpufreq policies: which CPUs each one drives, and the speeds that it offers."""

from __future__ import annotations

import errno
import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from lowgear_agent.errors import AgentError, naming_shortage
from lowgear_agent.host.cpufreq.capabilities import Cap, Capabilities
from lowgear_agent.host.sysfs import (
    Machine,
    format_cpus,
    name_cpus,
    parse_cpus,
    read,
    read_optional,
)

KHZ_PER_GHZ = 1_000_000
UNKNOWN_LATENCY = 2**32 - 1


def to_khz(speed: float) -> int:
    """Round up, but not for the last bit of a float: 2.2 * 1e6 is a little over 2,200,000."""
    return math.ceil(round(speed * KHZ_PER_GHZ, 4))


def ghz(khz: int) -> str:
    return f"{khz / KHZ_PER_GHZ:.7g} GHz"


class FullSpeed(int):
    """A speed that asks for all that a policy has, turbo included.

    The platform may grant less, so its value is the least speed that counts as granted.
    """


@dataclass(frozen=True)
class CpuPolicy:
    """CPUs that share one clock. Speeds are in kHz."""

    path: Path
    cpus: frozenset[int]
    driver: str
    governors: tuple[str, ...]
    lowest: int
    highest: int
    sustained: int  # anything faster is turbo, which the hardware grants only when it can
    steps: tuple[int, ...]  # ascending; empty if the driver takes any speed
    has_table: bool
    latency: float = 0.0  # the seconds that the driver says a change takes
    base: int | None = None  # where turbo begins, whatever the cap; None if the host does not say
    turbo_off: bool = False
    hidden_turbo: int = 0  # what the highest step may boost to, if it does
    cap: Cap | None = None  # what `highest` is lowered by
    floor: int = 0  # what a setting outside the limits keeps a governor above
    request_is_floor: bool = False  # the hardware may exceed scaling_setspeed
    firmware_mode: str | None = None  # what lets the firmware choose the speed, and the fix

    @property
    def self_governing(self) -> bool:
        """Drivers like intel_pstate in active mode choose speeds themselves, within the limits."""
        return not self.has_table and set(self.governors) <= {"performance", "powersave"}

    @property
    def set_by_limits(self) -> bool:
        return self.self_governing or self.request_is_floor

    def round_up(self, khz: int) -> int:
        """The least speed on offer that is no slower, or else the highest."""
        khz = min(max(khz, self.lowest), self.highest)
        return self.steps[bisect_left(self.steps, khz)] if self.steps else khz


@naming_shortage()
def find_policies(machine: Machine, cpus: frozenset[int] | None) -> list[CpuPolicy]:
    """The policies of those of `cpus` that are online. None means all of the host's CPUs."""
    present = machine.present()
    owned = present if cpus is None else cpus
    if owned - present:
        raise AgentError(
            f"This host has no {name_cpus(owned - present)}. "
            f"Choose --cpus from {format_cpus(present)}."
        )
    online = owned & machine.online()
    if not online:
        raise AgentError(f"No CPU of {format_cpus(owned)} is online. Bring one online.")
    all_policies = _read_policies(machine)
    if not all_policies:
        raise AgentError(
            f"This host has no cpufreq: there is no policy in {machine.cpu_dir}. Most virtual "
            "machines have none; on hardware, let the firmware give the OS control of CPU speed."
        )
    policies = [policy for policy in all_policies if policy.cpus & online]
    driven = frozenset[int]().union(*(policy.cpus for policy in policies))
    if online - driven:
        raise AgentError(
            f"There is no cpufreq policy for {name_cpus(online - driven)}. "
            "Give --cpus without them."
        )
    for policy in policies:
        if (policy.cpus & present) - owned:
            raise AgentError(
                f"{name_cpus(policy.cpus)} share one clock, which two servers cannot do. "
                "Put all of them in --cpus, or none."
            )
    return policies


def limits_changed(machine: Machine, policy: CpuPolicy) -> bool:
    """Whether a cap, turbo or a firmware mode has come or gone since this policy was read."""
    try:
        now = _read_policy(machine, policy.path)
    except (OSError, ValueError):
        return False  # going offline, or left to the audit
    return (now.highest, now.firmware_mode) != (policy.highest, policy.firmware_mode)


def split_cores(machine: Machine, cpus: frozenset[int]) -> str | None:
    """What is wrong, if these CPUs hold only some of a core's threads."""
    if not (others := machine.other_threads(cpus)):
        return None
    return (
        f"--cpus leaves out {name_cpus(others)}, on the same cores. The threads of a core share "
        f"its clock, which two servers cannot do. Give --cpus {format_cpus(cpus | others)}."
    )


def cpus_of(policies: Iterable[CpuPolicy]) -> str:
    return name_cpus(frozenset(cpu for policy in policies for cpu in policy.cpus))


def _read_policies(machine: Machine) -> list[CpuPolicy]:
    # Before Linux 4.4 each CPU had a folder of its own, or a link to its sibling's.
    folders = list(machine.cpu_dir.glob("cpufreq/policy[0-9]*")) or [
        folder for folder in machine.cpu_dir.glob("cpu[0-9]*/cpufreq") if not folder.is_symlink()
    ]
    policies = []
    for folder in folders:
        try:
            policies.append(_read_policy(machine, folder))
        except OSError as error:
            if error.errno != errno.EBUSY:  # which is how an offline CPU's files answer
                raise AgentError(f"Cannot read {error.filename}: {error.strerror}.") from error
        except ValueError as error:
            raise AgentError(f"{folder} is not a cpufreq policy: {error}.") from error
    return sorted(policies, key=lambda policy: sorted(policy.cpus))


def _read_policy(machine: Machine, folder: Path) -> CpuPolicy:
    cpus = parse_cpus(read(folder / "related_cpus"))
    driver = read(folder / "scaling_driver")
    offered = Capabilities(machine, folder, min(cpus, default=0), driver)
    cap = offered.cap()
    highest = max(offered.lowest, cap.khz if cap else offered.allowed())
    steps = [step for step in offered.steps() if step <= highest]
    highest = steps[-1] if steps else highest
    nanoseconds = int(read_optional(folder / "cpuinfo_transition_latency") or 0) % UNKNOWN_LATENCY
    return CpuPolicy(
        path=folder,
        cpus=cpus,
        driver=driver,
        governors=tuple(read(folder / "scaling_available_governors").split()),
        lowest=offered.lowest,
        highest=highest,
        sustained=min(highest, offered.base or highest),
        steps=tuple(steps),
        has_table=bool(offered.table),
        latency=nanoseconds / 1e9,
        base=offered.base or None,
        turbo_off=offered.turbo_off,
        hidden_turbo=offered.hidden_turbo() if highest == offered.top else 0,
        cap=cap,
        floor=offered.floor(),
        request_is_floor=offered.request_is_floor(),
        firmware_mode=offered.firmware_mode(),
    )
