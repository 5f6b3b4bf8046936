"""The CPUs that one server owns: take them over, keep them as set, and give them back."""

from __future__ import annotations

import asyncio
import errno
import itertools
import logging
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from lowgear_agent.errors import AgentError, Rejected
from lowgear_agent.host.cpufreq.files import MAX, SETTLE_PAUSES, Claims
from lowgear_agent.host.cpufreq.originals import Originals
from lowgear_agent.host.cpufreq.policy import (
    CpuPolicy,
    find_policies,
    ghz,
    limits_changed,
    split_cores,
)
from lowgear_agent.host.cpufreq.setters import SpeedSetter, engaged_dial
from lowgear_agent.host.cpufreq.speed_control import SpeedControl
from lowgear_agent.host.sysfs import Machine, name_cpus
from lowgear_agent.open_files import shortage

log = logging.getLogger(__name__)

AUDITED_AT_ONCE = 8  # policies; reading hundreds each second would cost more than all else
LOOKS_PER_NEW_CAP = 10  # a cap that comes is only news, but one that goes is speed to take back
LOOKS_BEFORE_REWRITE = 3  # by then the kernel has settled, so someone else has written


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
        paced: bool = True,
    ) -> None:
        self.gearbox = SpeedControl(
            paced=paced and not (governed or dry_run), queue_length=machine.datagram_queue_length()
        )
        self._machine = machine
        self._governed = governed
        self._claims = Claims(dry_run=dry_run)
        self._originals = Originals(state_dir, self._claims)
        self._originals.check_machine(machine)
        self._dials: dict[Path, SpeedSetter] = {}
        self._gears: Sequence[int] = ()
        self._cores = 1
        self._audits = itertools.count()
        self._cap_looks = itertools.count(1)
        self.cpus = machine.present() if cpus is None else cpus
        self.online = self.cpus & machine.online()
        self._timed_dials = 0
        try:
            self.policies = self._claim()
            if problem := split_cores(machine, self.cpus):
                raise AgentError(problem)
        except AgentError:
            self._claims.close()
            raise

    @property
    def speed(self) -> int:
        """The highest speed now asked of any policy, in kHz; 0 before the first."""
        with self.gearbox.lock:
            return max((dial.khz or 0 for dial in self._active()), default=0)

    def run_at(self, gears: Sequence[int], cores: int) -> None:
        """Follow these gears, taking over any policy that is still the host's."""
        driven = {dial.policy for dial in self._dials.values()}
        new = [policy for policy in self.policies if policy not in driven]
        try:
            self._originals.remember(self._machine, [policy.path for policy in new])
            for policy in new:
                files = self._claims.take(policy.path)
                with self.gearbox.lock:
                    self._dials[policy.path] = engaged_dial(policy, files, governed=self._governed)
        except OSError as error:
            reason = shortage(error) or f"Cannot take over {error.filename}: {error.strerror}."
            raise Rejected(reason) from error
        finally:
            # Even if one policy fails, the others must follow a pause or the guard.
            self._gears, self._cores = gears, cores
            self.gearbox.load(dials := self._active(), gears, cores)
        if len(dials) != self._timed_dials:
            self._timed_dials = len(dials)
            self.gearbox.rehearse()

    async def hold(self, khz: int, cores: int) -> None:
        """Run at one speed, and return once the kernel shows it."""
        self.run_at([khz], cores)
        for look, pause in enumerate((*SETTLE_PAUSES, 0)):
            if not (mismatches := self._mismatches(self._active(), exact=True)):
                return
            if look == LOOKS_BEFORE_REWRITE:
                self._repair(mismatches)
            await asyncio.sleep(pause)
        raise Rejected(
            f"The kernel does not show {ghz(khz)}: {next(iter(mismatches.values()))}. "
            "The firmware, a thermal limit or another tool may be holding the speed."
        )

    def audit(self) -> str | None:
        """Check the next few policies. If others changed any, put all back and say what it was."""
        dials = self._active()
        rounds = max(1, math.ceil(len(dials) / AUDITED_AT_ONCE))
        due = dials[next(self._audits) % rounds :: rounds]
        refused = [dial for dial in dials if dial.khz is None]  # they may have missed a rise
        mismatches = self._mismatches(list(dict.fromkeys(refused + due)), exact=False)
        if mismatches:
            self._repair(dials)  # a tool that changed one has most likely changed the rest
        return next(iter(mismatches.values()), None)

    def notice_hotplug(self) -> bool:
        """Catch up with CPUs that came or went. If any did, call `run_at` again."""
        online = self.cpus & self._machine.online()
        if online == self.online:
            return False
        with self.gearbox.lock:
            self._claims.make_room()  # for the locks of new policies
        self.policies = self._claim()
        for cpus, change in ((self.online - online, "went off"), (online - self.online, "came on")):
            if cpus:
                log.info("%s %sline", name_cpus(cpus), change)
        self.online = online
        return True

    def notice_limits(self) -> None:
        """Catch up with caps that were set or lifted. The next `run_at` goes by them."""
        with suppress(AgentError):  # a pause must go ahead on what is known
            self.policies = self._claim()

    def watch_limits(self) -> bool:
        """Look at a policy or two for caps that came or went. If any did, call `run_at` again."""
        look, known = next(self._cap_looks), self.policies
        capped = [policy for policy in known if policy.cap]
        sample = [capped[look % len(capped)]] if capped else []
        if look % LOOKS_PER_NEW_CAP == 0:
            sample.append(known[look // LOOKS_PER_NEW_CAP % len(known)])
        if any(limits_changed(self._machine, policy) for policy in sample):
            self.notice_limits()
        return self.policies != known

    def release(self) -> None:
        """Give the policies back as they were found, but keep other agents off them."""
        self._dials.clear()
        self.gearbox.load((), (), 1)
        self._claims.make_room()
        restored = self._originals.restore()
        if restored and not self._claims.dry_run:
            log.info("Restored the host's own cpufreq settings on %s", name_cpus(self.cpus))

    def close(self) -> None:
        try:
            self.release()
        finally:
            self.gearbox.close()
            self._claims.close()

    def _claim(self) -> list[CpuPolicy]:
        policies = find_policies(self._machine, self.cpus)
        for policy in policies:
            if not (self._claims.dry_run or os.access(policy.path / MAX, os.W_OK)):
                raise AgentError(
                    f"Cannot write to {policy.path}. Run as root, with sysfs mounted read-write."
                )
            self._claims.take(policy.path)
        return policies

    def _active(self) -> list[SpeedSetter]:
        return [self._dials[p.path] for p in self.policies if p.path in self._dials]

    def _mismatches(self, dials: Sequence[SpeedSetter], *, exact: bool) -> dict[SpeedSetter, str]:
        found = {}
        for dial in () if self._claims.dry_run else dials:
            try:
                with self.gearbox.lock:
                    mismatch = dial.mismatch(exact=exact)
            except OSError as error:
                gone = error.errno == errno.EBUSY  # it has just gone offline
                mismatch = None if gone else f"{dial.policy.path} fails with {error.strerror}"
            if mismatch:
                found[dial] = mismatch
        return found

    def _repair(self, dials: Iterable[SpeedSetter]) -> None:
        for dial in dials:
            with self.gearbox.lock, suppress(OSError):  # the next audit reports a failure
                dial.engage()
        self.gearbox.load(self._active(), self._gears, self._cores)


def restore_cpufreq(state_dir: Path, *, dry_run: bool) -> list[str]:
    """Undo what a killed agent left. Returns one line for each policy."""
    claims = Claims(dry_run=dry_run)
    try:
        return Originals(state_dir, claims).restore()
    finally:
        claims.close()
