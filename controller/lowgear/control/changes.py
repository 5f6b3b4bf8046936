"""Pushes and roll-backs, one at a time and in the order that they came."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

from lowgear.control.conductor import Conductor
from lowgear.control.history import Action, Entry, Proposal
from lowgear.control.jobs import Admit, ProgressCallback, run_job
from lowgear.control.preview import compare
from lowgear.control.revision import unpack
from lowgear.control.rollout import UNKNOWN, Step
from lowgear.errors import InputError
from lowgear_proto.v1.operator_pb2 import Change


class Changes:
    def __init__(self, conductor: Conductor) -> None:
        self._conductor, self._store = conductor, conductor.store
        self._turn = asyncio.Lock()
        self._operators = 0  # that hold the turn or wait for it
        self._background: asyncio.Task[None] | None = None

    @property
    def idle(self) -> bool:
        return not self._operators and self._conductor.state.step is Step.DONE

    async def push(
        self, job: Admit, who: str, message: str, dry_run: bool, progress: ProgressCallback
    ) -> Change:
        async with self._operator_turn(dry_run, progress):
            if not job.fleet:
                job = replace(job, fleet=(await self.in_force()).fleet)
            verdict = await run_job(job, progress)
            return await self.submit(verdict.proposal, who, "push", message, dry_run=dry_run)

    async def rollback(
        self, revision: int, who: str, message: str, dry_run: bool, progress: ProgressCallback
    ) -> Change:
        async with self._operator_turn(dry_run, progress):
            revision = await self._rollback_target(revision)
            proposal = await asyncio.to_thread(self._store.proposal, revision)
            message = f"to revision {revision}" + (f": {message}" if message else "")
            return await self.submit(proposal, who, "rollback", message, dry_run=dry_run)

    async def in_background(self, work: Coroutine[Any, Any, None]) -> None:
        """Do the controller's own work while `idle`. It is dropped if an operator comes."""
        async with self._turn:
            self._background = task = asyncio.create_task(work)
            try:
                await asyncio.wait([task])
            finally:
                task.cancel()
                await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    def drop_background(self) -> None:
        if self._background:
            self._background.cancel()

    async def submit(
        self, proposal: Proposal, who: str, action: Action, message: str, *, dry_run: bool = False
    ) -> Change:
        """The caller holds the turn."""
        conductor = self._conductor
        window = conductor.settings.drift_window
        revision = await asyncio.to_thread(unpack, proposal, conductor.site, window)
        change = await asyncio.to_thread(compare, conductor.target, revision)
        if not dry_run:
            change.revision = await conductor.start(proposal, revision, who, action, message)
        return change

    async def in_force(self) -> Proposal:
        if self._conductor.state.target == UNKNOWN:
            raise InputError("The controller has no fleet yet. Run: lowgear push FLEET [POLICY]")
        return await asyncio.to_thread(self._store.proposal, self._conductor.state.target)

    async def chosen_by_operators(self) -> list[Entry]:
        """The pushes and roll-backs that took effect, newest first."""
        entries = await asyncio.to_thread(self._store.entries)
        return [e for e in entries if e.action in ("push", "rollback") and e.outcome == "applied"]

    async def _rollback_target(self, revision: int) -> int:
        if revision:
            entry = await asyncio.to_thread(self._store.entry, revision)
            if entry is None or entry.summary is None:
                raise InputError(
                    f"There is no policy at revision {revision}. See `lowgear history`."
                )
            return revision
        chosen = await self.chosen_by_operators()
        if len(chosen) < 2:
            raise InputError("There is no earlier push to go back to. See `lowgear history`.")
        return chosen[1].revision

    @asynccontextmanager
    async def _operator_turn(
        self, dry_run: bool, progress: ProgressCallback
    ) -> AsyncIterator[None]:
        if dry_run:
            yield
            return
        if not self.idle:
            progress("Waiting for an earlier change to end", 0.0)
        self._operators += 1
        self.drop_background()
        try:
            async with self._turn:
                await self._conductor.settled()
                yield
        finally:
            self._operators -= 1
