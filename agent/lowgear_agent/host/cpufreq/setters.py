"""The three ways to set one policy's speed. Each raises OSError when the kernel refuses."""

from __future__ import annotations

import errno
from abc import ABC, abstractmethod
from collections.abc import Container, Sequence

from lowgear_agent.errors import Rejected
from lowgear_agent.host.cpufreq.capabilities import P_STATE_KHZ
from lowgear_agent.host.cpufreq.files import GOVERNOR, MAX, MIN, SETSPEED, PolicyFiles
from lowgear_agent.host.cpufreq.policy import CpuPolicy, FullSpeed
from lowgear_agent.host.sysfs import name_cpus, read_optional

LOAD_GOVERNORS = ("schedutil", "ondemand", "conservative")
NO_LIMIT = 2**63


class SpeedSetter(ABC):
    """Sets one policy to the speed for a count of requests, and checks that it stays so."""

    def __init__(self, policy: CpuPolicy, files: PolicyFiles, governor: str | None = None) -> None:
        self.policy = policy
        self._governor = governor
        self.khz: int | None = None  # None until a write succeeds
        self._files = files
        self._khz_by_count: tuple[int, ...] = ()
        self._top = 0
        self._enough = 0  # what the kernel must grant; below the top only for a FullSpeed
        self._recent: set[int] = set()  # limits are read back late, so any of these may show

    def load(self, khz_by_count: Sequence[int]) -> None:
        self._khz_by_count = tuple(map(self.policy.round_up, khz_by_count))
        self._top = self._enough = max(self._khz_by_count)
        if isinstance(khz_by_count[0], FullSpeed):
            self._enough = min(self._top, self.policy.sustained)
            self._top = self.policy.highest
            self._khz_by_count = (self._top,)

    def follow(self, count: int | None) -> bool:
        """Set the speed for `count` requests, or for None the top one. False if it was set."""
        speeds = self._khz_by_count
        khz = self._top if count is None else speeds[count] if count < len(speeds) else speeds[-1]
        if khz == self.khz:
            return False
        self._set(khz)
        return True

    def set_for_timing(self, *, above: bool) -> None:
        """Set the plan's top speed, or the step above it if there is one."""
        step = 1 if self.policy.steps else P_STATE_KHZ
        self._set(self.policy.round_up(self._top + step) if above else self._top)

    def prepare(self) -> None:
        """Write the settings that stay the same at every speed, and forget which speed is set."""
        self.khz = None
        if self._governor:
            self._files.write(GOVERNOR, self._governor)

    def mismatch(self, *, exact: bool) -> str | None:
        """How the kernel differs from what was written; unless `exact`, since the last look."""
        if self.khz is None:
            return f"{self.policy.path} refused a change of speed"
        speeds = {self.khz} if exact else self._recent | {self.khz}
        if not exact:
            self._recent = {self.khz}
        if self._governor and (found := self._files.read(GOVERNOR)) != self._governor:
            return f"{self.policy.path / GOVERNOR} is {found}"
        for name, allowed in self._expected(speeds).items():
            found = self._files.read(name)
            if not (found.isdigit() and int(found) in allowed):
                return f"{self.policy.path / name} is {found}"
        return None

    def _set(self, khz: int) -> None:
        previous, self.khz = self.khz, None
        self._recent.add(khz)
        self._write(previous, khz)
        self.khz = khz

    def _granted(self, speeds: set[int]) -> Container[int]:
        """What may show for these `speeds`. The platform may hold back some of full speed."""
        if self._enough == self._top:
            return speeds
        return range(min(self._enough, *speeds), self._top + 1)

    @abstractmethod
    def _write(self, previous: int | None, khz: int) -> None: ...

    @abstractmethod
    def _expected(self, speeds: set[int]) -> dict[str, Container[int]]:
        """The values that each file may show, given the `speeds` of recent writes."""


class UserspaceSetter(SpeedSetter):
    """The userspace governor: one write for each switch."""

    def load(self, khz_by_count: Sequence[int]) -> None:
        super().load(khz_by_count)
        if self._enough < self._top:
            self.khz = None  # rewrite the upper limit: audits overlook one that only bars turbo

    def prepare(self) -> None:
        super().prepare()
        # scaling_setspeed is clamped to the limits without a word.
        self._files.write_limits(self.policy.lowest, self.policy.highest)

    def mismatch(self, *, exact: bool) -> str | None:
        return super().mismatch(exact=exact) or (self._driver_failure() if exact else None)

    def _driver_failure(self) -> str | None:
        """A write succeeds even if the driver fails, which only the current speed shows.

        That may be a measurement, so only another step of the table counts against the driver.
        """
        current = read_optional(self.policy.path / "scaling_cur_freq")
        granted = self._granted({self.khz or 0})
        others = {str(step) for step in self.policy.steps if step not in granted}
        if not self.policy.has_table or current not in others:
            return None
        if read_optional(self.policy.path / "cpuinfo_cur_freq") == str(self.khz):
            return None
        return f"the driver left {name_cpus(self.policy.cpus)} at {current} kHz, not {self.khz}"

    def _write(self, previous: int | None, khz: int) -> None:
        if previous is None and self._enough < self._top:
            self._files.write(MAX, self._top)
        self._files.write(SETSPEED, khz, often=True)

    def _expected(self, speeds: set[int]) -> dict[str, Container[int]]:
        # The platform may narrow the limits, and a driver without a table may round up.
        rounded = range(min(self._enough, *speeds), max(speeds) + P_STATE_KHZ)
        return {
            MIN: range(min(self._khz_by_count) + 1),
            MAX: range(self._enough, NO_LIMIT),
            SETSPEED: self._granted(speeds) if self.policy.has_table else rounded,
        }


class LimitsSetter(SpeedSetter):
    """Both limits at the speed, which leaves no choice to any governor or driver."""

    def _write(self, previous: int | None, khz: int) -> None:
        if previous is None:
            self._files.write_limits(khz, khz)
            return
        for name in (MAX, MIN) if khz > previous else (MIN, MAX):
            self._files.write(name, khz, often=True)

    def _expected(self, speeds: set[int]) -> dict[str, Container[int]]:
        return dict.fromkeys((MIN, MAX), self._granted(speeds))


class GovernorSetter(SpeedSetter):
    """The limits at the idle and the busy speed, with a kernel governor between them."""

    def load(self, khz_by_count: Sequence[int]) -> None:
        super().load(khz_by_count)
        self._recent.add(self._khz_by_count[0])
        self.khz = None  # the lower limit may have changed alone

    def _write(self, previous: int | None, khz: int) -> None:
        self._files.write_limits(self._khz_by_count[0], khz)

    def _expected(self, speeds: set[int]) -> dict[str, Container[int]]:
        return {MIN: self._granted(speeds | {self._khz_by_count[0]}), MAX: self._granted(speeds)}


def take_over(policy: CpuPolicy, files: PolicyFiles, *, governed: bool) -> SpeedSetter:
    """Take a policy over in the best way that its driver allows."""
    candidates: list[SpeedSetter]
    if governed:
        candidates = [GovernorSetter(policy, files, name) for name in _governors(policy, files)]
    elif policy.self_governing:
        candidates = [LimitsSetter(policy, files)]
    elif policy.request_is_floor:
        # Other governors may not act on a new limit until the CPU's next tick.
        candidates = [LimitsSetter(policy, files, "userspace"), LimitsSetter(policy, files)]
    else:
        candidates = [UserspaceSetter(policy, files, "userspace"), LimitsSetter(policy, files)]
    # A governor is not listed until writing its name has loaded it, so try rather than ask.
    for setter in candidates:
        try:
            setter.prepare()
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        else:
            return setter
    raise Rejected(
        f"This kernel has none of the governors {', '.join(LOAD_GOVERNORS)}. "
        "Start the agent with another --activity."
    )


def _governors(policy: CpuPolicy, files: PolicyFiles) -> list[str]:
    """The governors that follow the load, with the host's own choice first."""
    if policy.self_governing:
        return ["powersave"]
    current = files.read(GOVERNOR)
    return sorted(LOAD_GOVERNORS, key=lambda name: (name != current, name not in policy.governors))
