"""The speeds that a policy's driver really offers.

Each driver has its own way to show its steps, its caps and where turbo begins. All knowledge of
particular drivers belongs here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

from lowgear_agent.host.sysfs import Machine, read, read_optional

P_STATE_KHZ = 100_000
INTEL_DRIVERS = ("intel_pstate", "intel_cpufreq")  # its active and its passive mode
EXACT_HWP_SINCE = (6, 17)


@dataclass(frozen=True)
class Cap:
    """A setting outside the scaling limits that keeps CPUs below a speed."""

    khz: int
    cause: str
    fix: str


class Capabilities:
    """One policy's speeds, in kHz. Raises OSError or ValueError if they cannot be read."""

    def __init__(self, machine: Machine, folder: Path, first_cpu: int, driver: str) -> None:
        self._machine, self._folder, self._driver = machine, folder, driver
        self._intel = machine.cpu_dir / "intel_pstate"
        self._cppc = machine.cpu_dir / f"cpu{first_cpu}/acpi_cppc"
        self._listed = _speeds(folder / "scaling_available_frequencies")
        self.table = sorted({*self._listed, *_speeds(folder / "scaling_boost_frequencies")})
        self.lowest = self.table[0] if self.table else int(read(folder / "cpuinfo_min_freq"))
        self.top = self.table[-1] if self.table else int(read(folder / "cpuinfo_max_freq"))
        self._stride = self._find_stride()
        self._turbo_switch = self._find_turbo_switch()
        self.base = self._find_base()  # where turbo begins; 0 if the host does not say

    @property
    def turbo_off(self) -> bool:
        return self._turbo_switch is False and not self._lists_turbo()

    def allowed(self) -> int:
        """The highest speed worth asking for, caps aside."""
        # A policy's own switch is not trusted this far: asking for too much does no harm.
        if self._turbo_switch is not False or read_optional(self._folder.parent / "boost") == "1":
            return self.top
        return self._listed[-1] if self._lists_turbo() else min(self.top, self.base or self.top)

    def steps(self) -> list[int]:
        """The speeds that the driver does not round down; none if it takes any speed."""
        if self.table:
            return self.table
        if self._driver in INTEL_DRIVERS:
            return self._p_states()
        if self._driver == "cppc_cpufreq":
            return self._cppc_levels() or self._p_states()
        return []

    def cap(self) -> Cap | None:
        caps = []
        if khz := _number(self._folder / "bios_limit"):
            fix = "Look for a power cap or a power-saving profile in the firmware."
            caps.append(Cap(khz, "the firmware's bios_limit", fix))
        if self._driver in INTEL_DRIVERS and (percent := _number(self._intel / "max_perf_pct")):
            fix = f"Write 100 to {self._intel / 'max_perf_pct'}."
            caps.append(Cap(self._intel_percent(percent), f"max_perf_pct at {percent}", fix))
        binding = (cap for cap in caps if cap.khz < self.allowed())
        return min(binding, key=lambda cap: cap.khz, default=None)

    def floor(self) -> int:
        """What min_perf_pct keeps a governor above. In active mode the upper limit beats it."""
        if self._driver != "intel_cpufreq":
            return 0
        return self._intel_percent(_number(self._intel / "min_perf_pct"))

    def hidden_turbo(self) -> int:
        """If the table's top step lets the CPUs boost: how far, or that step if it is not known.

        AMD's tables end at the base speed, where Intel's have a step for turbo.
        """
        if self._driver != "acpi-cpufreq" or self.turbo_off or self.base != self.top:
            return 0
        ceiling = _number(self._folder / "cpuinfo_max_freq")  # with boost, since Linux 5.11
        return max(self.top, ceiling) if self._turbo_switch or ceiling > self.top else 0

    def request_is_floor(self) -> bool:
        """Whether the hardware may run faster than scaling_setspeed, up to the upper limit."""
        if self._driver == "amd-pstate":
            return read_optional(self._machine.cpu_dir / "amd_pstate/status") == "guided"
        if self._driver != "intel_cpufreq":
            return False
        signs_of_hwp = (
            self._folder / "base_frequency",
            self._folder / "energy_performance_preference",
            self._intel / "hwp_dynamic_boost",
        )
        has_hwp = any(path.exists() for path in signs_of_hwp)
        return has_hwp and self._machine.kernel_version() < EXACT_HWP_SINCE

    def firmware_mode(self) -> str | None:
        """What lets the firmware choose the speed, and how to end that."""
        if read_optional(self._folder / "auto_select") == "1":
            return "auto_select is on. Write 0 to it in each policy."
        if self._driver == "pcc-cpufreq":
            return "pcc-cpufreq only advises it. Choose OS control in the firmware's power profile."
        return None

    def _lists_turbo(self) -> bool:
        """powernv's table goes on above the base speed, and `boost` only adds steps beyond it."""
        return 0 < _number(self._folder / "cpuinfo_nominal_freq") < max(self._listed, default=0)

    def _find_turbo_switch(self) -> bool | None:
        """Whether turbo is allowed, or None if nothing says."""
        if self._driver in INTEL_DRIVERS:
            return {"0": True, "1": False}.get(read_optional(self._intel / "no_turbo"))
        switches = (self._folder / "boost", self._folder / "cpb", self._folder.parent / "boost")
        states = {read_optional(path) for path in switches}
        return False if "0" in states else True if "1" in states else None

    def _find_stride(self) -> int:
        """From one P-state to the next: 100 MHz, except that an Atom's is its bus clock."""
        if self._driver in INTEL_DRIVERS and (self.lowest % P_STATE_KHZ or self.top % P_STATE_KHZ):
            gaps = _number(self._intel / "num_pstates") - 1
            stride = (self.top - self.lowest) // gaps if gaps > 0 else 0
            if stride and not self.lowest % stride and not self.top % stride:
                return stride
        return P_STATE_KHZ

    def _find_base(self) -> int:
        if listed := self._listed:
            if len(listed) > 1 and listed[-1] - listed[-2] == 1000:
                return listed[-2]  # ACPI lists turbo as 1 MHz above the base speed
            return _number(self._folder / "cpuinfo_nominal_freq") or listed[-1]
        base = _number(self._folder / "base_frequency")
        if self._driver in INTEL_DRIVERS:
            base = base or self._intel_base()
        return base or 1000 * _number(self._cppc / "nominal_freq")

    def _intel_base(self) -> int:
        total, shown = _number(self._intel / "num_pstates"), self._intel / "turbo_pct"
        if total and (percent := read_optional(shown)).isdigit():
            # The kernel works the percentage out with 8 binary places, and truncates twice.
            held = min(
                range(1, total + 1),
                key=lambda count: abs(100 - (256 * count // total) * 100 // 256 - int(percent)),
            )
            return self.lowest + (held - 1) * self._stride
        return 0

    def _intel_percent(self, percent: int) -> int:
        """A share of the highest turbo speed, which cpuinfo_max_freq omits while turbo is off."""
        last = self.lowest + (_number(self._intel / "num_pstates") - 1) * self._stride
        return max(self.top, last) * percent // 100

    def _p_states(self) -> list[int]:
        first = (self.lowest // self._stride + 1) * self._stride
        between = range(first, self.top, self._stride)
        return sorted({self.lowest, *between, min(self.base or self.top, self.top), self.top})

    def _cppc_levels(self) -> list[int]:
        """CPPC rounds a speed down to a whole level, so a slight rise may change nothing."""
        slowest = 1000 * _number(self._cppc / "lowest_freq")
        levels = _number(self._cppc / "nominal_perf") - _number(self._cppc / "lowest_perf")
        if not (0 < slowest < self.base and levels > 0):
            return []
        span = self.base - slowest
        stride = max(1, P_STATE_KHZ * levels // span)  # there may be thousands
        last = (self.top - slowest) * levels // span
        chosen = range(levels % stride, last + 1, stride)  # the base is among them
        speeds = (slowest + math.ceil(level * span / levels) for level in chosen)
        return sorted({self.lowest, *(khz for khz in speeds if khz > self.lowest), self.top})


def _speeds(path: Path) -> list[int]:
    return sorted(set(map(int, read_optional(path).split())))


def _number(path: Path) -> int:
    """0 if there is none. Some drivers answer `<unsupported>`."""
    text = read_optional(path)
    return int(text) if text.isdigit() else 0
