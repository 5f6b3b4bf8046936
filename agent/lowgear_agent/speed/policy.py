"""The host's cpufreq policies: which CPUs each one drives, and the speeds that it offers."""

from __future__ import annotations

import errno
import math
from bisect import bisect_left
from dataclasses import dataclass
from pathlib import Path

from lowgear_agent.errors import AgentError
from lowgear_agent.sysfs import Machine, format_cpus, name_cpus, parse_cpus, read, read_optional

KHZ_PER_GHZ = 1_000_000
P_STATE_KHZ = 100_000


def to_khz(speed: float) -> int:
    """Round up, but not for the last bit of a float: 2.2 * 1e6 is a little over 2,200,000."""
    return math.ceil(round(speed * KHZ_PER_GHZ, 4))


def ghz(khz: int) -> str:
    return f"{khz / KHZ_PER_GHZ:.7g} GHz"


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

    @property
    def self_governing(self) -> bool:
        """Drivers like intel_pstate in active mode choose speeds themselves, within the limits."""
        return not self.has_table and set(self.governors) <= {"performance", "powersave"}

    def round_up(self, khz: int) -> int:
        """The least speed on offer that is no slower, or else the highest."""
        khz = min(max(khz, self.lowest), self.highest)
        return self.steps[bisect_left(self.steps, khz)] if self.steps else khz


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
    everyones = _read_policies(machine)
    if not everyones:
        raise AgentError(
            f"This host has no cpufreq: there is no policy in {machine.cpu_dir}. Most virtual "
            "machines have none; on hardware, let the firmware give the OS control of CPU speed."
        )
    policies = [policy for policy in everyones if policy.cpus & online]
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


def _read_policies(machine: Machine) -> list[CpuPolicy]:
    # Before Linux 4.4 each CPU had a folder of its own, or a link to its sibling's.
    folders = list(machine.cpu_dir.glob("cpufreq/policy[0-9]*")) or [
        folder for folder in machine.cpu_dir.glob("cpu[0-9]*/cpufreq") if not folder.is_symlink()
    ]
    policies = []
    for folder in folders:
        try:
            policies.append(_read_policy(folder))
        except OSError as error:
            if error.errno != errno.EBUSY:  # which is how an offline CPU's files answer
                raise AgentError(f"Cannot read {error.filename}: {error.strerror}.") from error
        except ValueError as error:
            raise AgentError(f"{folder} is not a cpufreq policy: {error}.") from error
    return sorted(policies, key=lambda policy: sorted(policy.cpus))


def _read_policy(folder: Path) -> CpuPolicy:
    cpus = parse_cpus(read(folder / "related_cpus"))
    driver = read(folder / "scaling_driver")
    table = sorted(set(map(int, read_optional(folder / "scaling_available_frequencies").split())))
    lowest = table[0] if table else int(read(folder / "cpuinfo_min_freq"))
    top = table[-1] if table else int(read(folder / "cpuinfo_max_freq"))
    highest = max(lowest, min(top, int(read_optional(folder / "bios_limit") or top)))
    steps = [step for step in table if step <= highest]
    if not table and driver.startswith("intel_"):
        # These drivers list no steps, but round a limit down to their P-states.
        first = (lowest // P_STATE_KHZ + 1) * P_STATE_KHZ
        steps = sorted({lowest, *range(first, highest, P_STATE_KHZ), highest})
    highest = steps[-1] if steps else highest
    return CpuPolicy(
        path=folder,
        cpus=cpus,
        driver=driver,
        governors=tuple(read(folder / "scaling_available_governors").split()),
        lowest=lowest,
        highest=highest,
        sustained=min(highest, _base_speed(folder, cpus, table) or highest),
        steps=tuple(steps),
        has_table=bool(table),
    )


def _base_speed(folder: Path, cpus: frozenset[int], table: list[int]) -> int:
    """Where turbo begins, or 0 if the host does not say."""
    if len(table) > 1 and table[-1] - table[-2] == 1000:
        return table[-2]  # ACPI lists turbo as 1 MHz above the base speed
    if table:
        return 0
    amd = folder.parent.parent / f"cpu{min(cpus)}/acpi_cppc/nominal_freq"
    return int(read_optional(folder / "base_frequency") or 0) or 1000 * int(read_optional(amd) or 0)
