"""Other programs that set CPU speeds."""

from __future__ import annotations

from lowgear_agent.host.sysfs import Machine, read_optional

# By process name, which the kernel cuts at 15 characters.
TUNERS = {
    "tuned": "TuneD",
    "power-profiles-": "power-profiles-daemon",
    "thermald": "thermald",
    "auto-cpufreq": "auto-cpufreq",
    "cpufreqd": "cpufreqd",
    "cpuspeed": "cpuspeed",
    "geopmd": "GEOPM",
    "tlp": "TLP",
}


def running_tuners(machine: Machine) -> list[str]:
    names = {read_optional(path) for path in machine.procfs.glob("[0-9]*/comm")}
    return [title for name, title in TUNERS.items() if name in names]
