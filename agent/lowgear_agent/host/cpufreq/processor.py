"""The CPUs that one server owns: take them over, keep them as set, and give them back."""

from __future__ import annotations

import asyncio
import errno
import itertools
import logging
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path

from lowgear_agent.errors import AgentError, Rejected, shortage
from lowgear_agent.host.cpufreq.files import MAX, SETTLE_PAUSES, PolicyLocks
from lowgear_agent.host.cpufreq.originals import Originals
from lowgear_agent.host.cpufreq.policy import (
    CpuPolicy,
    find_policies,
    ghz,
    limits_changed,
    split_cores,
)
from lowgear_agent.host.cpufreq.setters import SpeedSetter, take_over
from lowgear_agent.host.cpufreq.speed_control import SpeedControl
from lowgear_agent.host.sysfs import Machine, name_cpus

log = logging.getLogger(__name__)

AUDITED_AT_ONCE = 8  # policies; reading hundreds each second would cost more than all else
POLLS_PER_NEW_CAP = 10  # a new cap only brings a warning; a lifted one is looked for each time
READS_BEFORE_REWRITE = 3  # by then the kernel has settled, so someone else has written


class Processor:
    """Holds the policies from the start, but writes nothing until it is given speeds."""

    def __init__(
        self,
        machine: Machine,
        cpus: frozenset[int] | None,
        state_dir: Path,
        *,
        governed: bool = False,
        dry_run: bool = False,
        rate_limited: bool = True,
    ) -> None:
        rate_limited &= not (governed or dry_run)
        queue_length = machine.datagram_queue_length()
        self.speed_control = SpeedControl(rate_limited=rate_limited, queue_length=queue_length)
        self._machine = machine
        self._governed = governed
        self._locks = PolicyLocks(dry_run=dry_run)
        self._originals = Originals(state_dir, self._locks)
        self._originals.check_machine(machine)
        self._setters: dict[Path, SpeedSetter] = {}
        self._khz_by_count: Sequence[int] = ()
        self._cores = 1
        self._audits = itertools.count()
        self._limit_polls = itertools.count(1)
        self.cpus = machine.present() if cpus is None else cpus
        self.online = self.cpus & machine.online()
        self._timed_setters = 0
        try:
            self.policies = self._lock_policies()
            if problem := split_cores(machine, self.cpus):
                raise AgentError(problem)
        except AgentError:
            self._locks.close()
            raise

    @property
    def speed(self) -> int:
        """The highest speed now asked of any policy, in kHz; 0 before the first."""
        with self.speed_control.lock:
            return max((setter.khz or 0 for setter in self._active()), default=0)

    def run_at(self, khz_by_count: Sequence[int], cores: int) -> None:
        """Follow these speeds, taking over any policy that is still the host's."""
        driven = {setter.policy for setter in self._setters.values()}
        new = [policy for policy in self.policies if policy not in driven]
        try:
            self._originals.remember(self._machine, [policy.path for policy in new])
            for policy in new:
                files = self._locks.acquire(policy.path)
                with self.speed_control.lock:
                    self._setters[policy.path] = take_over(policy, files, governed=self._governed)
        except OSError as error:
            reason = shortage(error) or f"Cannot take over {error.filename}: {error.strerror}."
            raise Rejected(reason) from error
        finally:
            # Even if one policy fails, the others must follow a pause or the guard.
            self._khz_by_count, self._cores = khz_by_count, cores
            self.speed_control.load(setters := self._active(), khz_by_count, cores)
        if len(setters) != self._timed_setters:
            self._timed_setters = len(setters)
            self.speed_control.time_switches()

    def cores(self) -> list[frozenset[int]]:
        """The online CPUs, with the threads of each core together."""
        return self._machine.cores(self.online)

    async def hold(self, khz: int, cores: int) -> None:
        """Run at one speed, and return once the kernel shows it."""
        self.run_at([khz], cores)
        for look, pause in enumerate((*SETTLE_PAUSES, 0)):
            if not (mismatches := self._mismatches(self._active(), exact=True)):
                return
            if look == READS_BEFORE_REWRITE:
                self._repair(mismatches)
            await asyncio.sleep(pause)
        raise Rejected(
            f"The kernel does not show {ghz(khz)}: {next(iter(mismatches.values()))}. "
            "The firmware, a thermal limit or another tool may be holding the speed."
        )

    def audit(self) -> str | None:
        """Check the next few policies. If others changed any, put all back and say what it was."""
        setters = self._active()
        rounds = max(1, math.ceil(len(setters) / AUDITED_AT_ONCE))
        due = setters[next(self._audits) % rounds :: rounds]
        # One whose last write failed may have missed a rise, so it is checked each time.
        refused = [setter for setter in setters if setter.khz is None]
        mismatches = self._mismatches(list(dict.fromkeys(refused + due)), exact=False)
        if mismatches:
            self._repair(setters)  # a tool that changed one has most likely changed the rest
        return next(iter(mismatches.values()), None)

    def refresh_cpus(self) -> bool:
        """Catch up with CPUs that came or went. If any did, call `run_at` again."""
        online = self.cpus & self._machine.online()
        if online == self.online:
            return False
        with self.speed_control.lock:
            self._locks.close_writers()  # for the locks of new policies
        self.policies = self._lock_policies()
        for cpus, change in ((self.online - online, "went off"), (online - self.online, "came on")):
            if cpus:
                log.info("%s %sline", name_cpus(cpus), change)
        self.online = online
        return True

    def refresh_limits(self) -> None:
        """Catch up with caps that were set or lifted. The next `run_at` goes by them."""
        with suppress(AgentError):  # a pause must not fail, so keep the old limits
            self.policies = self._lock_policies()

    def poll_limits(self) -> bool:
        """Look at a policy or two for caps that came or went. If any did, call `run_at` again."""
        look, known = next(self._limit_polls), self.policies
        capped = [policy for policy in known if policy.cap]
        sample = [capped[look % len(capped)]] if capped else []
        if look % POLLS_PER_NEW_CAP == 0:
            sample.append(known[look // POLLS_PER_NEW_CAP % len(known)])
        if any(limits_changed(self._machine, policy) for policy in sample):
            self.refresh_limits()
        return self.policies != known

    def release(self) -> None:
        """Give the policies back as they were found, but keep other agents off them."""
        self._setters.clear()
        self.speed_control.load((), (), 1)
        self._locks.close_writers()
        restored = self._originals.restore()
        if restored and not self._locks.dry_run:
            log.info("Restored the host's own cpufreq settings on %s", name_cpus(self.cpus))

    def close(self) -> None:
        try:
            self.release()
        finally:
            self.speed_control.close()
            self._locks.close()

    def _lock_policies(self) -> list[CpuPolicy]:
        policies = find_policies(self._machine, self.cpus)
        for policy in policies:
            if not (self._locks.dry_run or os.access(policy.path / MAX, os.W_OK)):
                raise AgentError(
                    f"Cannot write to {policy.path}. Run as root, with sysfs mounted read-write."
                )
            self._locks.acquire(policy.path)
        return policies

    def _active(self) -> list[SpeedSetter]:
        return [self._setters[p.path] for p in self.policies if p.path in self._setters]

    def _mismatches(self, setters: Sequence[SpeedSetter], *, exact: bool) -> dict[SpeedSetter, str]:
        found = {}
        for setter in () if self._locks.dry_run else setters:
            try:
                with self.speed_control.lock:
                    mismatch = setter.mismatch(exact=exact)
            except OSError as error:
                gone = error.errno == errno.EBUSY  # it has just gone offline
                mismatch = None if gone else f"{setter.policy.path} fails with {error.strerror}"
            if mismatch:
                found[setter] = mismatch
        return found

    def _repair(self, setters: Iterable[SpeedSetter]) -> None:
        for setter in setters:
            with self.speed_control.lock, suppress(OSError):  # the next audit reports a failure
                setter.prepare()
        self.speed_control.load(self._active(), self._khz_by_count, self._cores)


def restore_cpufreq(state_dir: Path, *, dry_run: bool) -> list[str]:
    """Undo what a killed agent left. Returns one line for each policy."""
    with closing(PolicyLocks(dry_run=dry_run)) as locks:
        return Originals(state_dir, locks).restore()
