"""An emulated host's sysfs: one cpufreq policy under the `userspace` governor, as plain files."""

from __future__ import annotations

import math
import os
from bisect import bisect_left
from pathlib import Path

from lowgear.fleet.model import Server

KHZ = 1e6  # per unit of speed
CPU = Path("devices/system/cpu")
POLICY = CPU / "cpufreq/policy0"


def build_tree(root: Path, server: Server) -> None:
    """Lay out the host as it is before an agent has touched it: at full speed."""
    cpus = " ".join(map(str, range(server.cores)))
    lowest, highest = _khz(server.speed.min), _khz(server.speed.max)
    files = {
        "affected_cpus": cpus,
        "related_cpus": cpus,
        "cpuinfo_min_freq": lowest,
        "cpuinfo_max_freq": highest,
        "scaling_min_freq": lowest,
        "scaling_max_freq": highest,
        "scaling_driver": "emulated",
        "scaling_available_governors": "userspace",
        "scaling_governor": "userspace",
        "scaling_setspeed": highest,
    }
    if server.speed.steps:
        files["scaling_available_frequencies"] = " ".join(map(str, _steps(server)))
    (root / POLICY).mkdir(parents=True)
    for name, value in files.items():
        (root / POLICY / name).write_text(f"{value}\n")
    (root / POLICY / "scaling_cur_freq").symlink_to("scaling_setspeed")
    (root / CPU / "online").write_text(f"0-{server.cores - 1}\n")


def _khz(speed: float) -> int:
    """Rounded up, so that the host can reach `speed`; but 1.1 * 1e6 is a hair over 1,100,000."""
    return math.ceil(round(speed * KHZ, 3))


def _steps(server: Server) -> list[int]:
    return [_khz(step) for step in server.speed.steps]


class Driver:
    """Reads the speed that was written to a tree, and clamps and rounds it as the kernel does."""

    def __init__(self, root: Path, server: Server) -> None:
        self._file = os.open(root / POLICY / "scaling_setspeed", os.O_RDONLY)
        self._range = server.speed
        self._steps = _steps(server)
        self._text = b""
        self._speed = server.speed.max

    def speed(self) -> float:
        text = self._read()
        # A plain file, unlike sysfs, can be caught in the middle of a write.
        if text != self._text and text == self._read() and text.strip().isdigit():
            self._text, self._speed = text, self._nearest(int(text))
        return self._speed

    def close(self) -> None:
        os.close(self._file)

    def _read(self) -> bytes:
        return os.pread(self._file, 32, 0).partition(b"\n")[0]

    def _nearest(self, khz: int) -> float:
        if self._steps:
            return self._range.steps[min(bisect_left(self._steps, khz), len(self._steps) - 1)]
        return min(max(khz / KHZ, self._range.min), self._range.max)
