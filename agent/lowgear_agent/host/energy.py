"""Energy from RAPL, through the kernel's powercap interface."""

from __future__ import annotations

import re
from pathlib import Path

from lowgear_agent.errors import AgentError
from lowgear_agent.host.clock import Resumes
from lowgear_agent.host.sysfs import Machine, read, read_optional


class _Zone:
    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.counter = name, folder / "energy_uj"
        self.range = _number(folder / "max_energy_range_uj")  # the counter wraps after this
        self.last = _number(self.counter)


class Rapl:
    """The energy of the packages that hold these CPUs, and of their memory.

    Raises AgentError if it cannot be read. Ask at least once a minute, or a wrap may be missed.
    """

    def __init__(self, machine: Machine, cpus: frozenset[int]) -> None:
        package_of = {cpu: machine.topology(cpu, "physical_package_id") for cpu in machine.online()}
        packages = {package for cpu, package in package_of.items() if cpu in cpus}
        self.neighbours = frozenset(c for c, p in package_of.items() if p in packages) - cpus
        self._microjoules = 0
        self._resumes = Resumes()
        self._zones = _find_zones(machine, None if "" in packages else packages)
        if not self._zones:
            raise AgentError(
                f"There are no RAPL counters in {machine.sysfs / 'class/powercap'}. "
                "On Intel or AMD hardware, try `modprobe intel_rapl_msr`."
            )

    @property
    def zones(self) -> list[str]:
        return [zone.name for zone in self._zones]

    def joules(self) -> float:
        """The energy used since this object was made."""
        readings = [_number(zone.counter) for zone in self._zones]
        resumed = self._resumes.happened()  # a suspend may reset them, which would pass for a wrap
        for zone, now in zip(self._zones, readings, strict=True):
            self._microjoules += 0 if resumed else (now - zone.last) % (zone.range + 1)
            zone.last = now
        return self._microjoules / 1e6


def _find_zones(machine: Machine, packages: set[str] | None) -> list[_Zone]:
    """Zones that do not overlap.

    `core` and `uncore` are parts of a package, `psys` holds everything, and intel-rapl-mmio
    mirrors the packages. Only `dram` is listed under a package without being counted in it.
    """
    powercap = machine.sysfs / "class/powercap"
    zones = []
    for path in sorted(powercap.glob("intel-rapl:*")):
        name = read_optional(path / "name")
        package = re.fullmatch(r"package-(\d+)(-die-\d+)?", name)
        if package and (packages is None or package[1] in packages):
            zones.append(_Zone(name, path))
            zones += [
                _Zone(f"{name}/dram", part)
                for part in powercap.glob(f"{path.name}:*")
                if read_optional(part / "name") == "dram"
            ]
    return zones


def _number(path: Path) -> int:
    try:
        return int(read(path))
    except PermissionError as error:
        raise AgentError(f"Only root can read {path}. Run as root.") from error
    except (OSError, ValueError) as error:
        raise AgentError(f"Cannot read a number from {path}: {error}.") from error
