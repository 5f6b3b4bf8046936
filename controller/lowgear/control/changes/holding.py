"""Has the hosts that an operator's change needs woken first, and keeps them so."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from lowgear.control.changes.jobs import ProgressCallback
from lowgear.control.errors import StoreError
from lowgear.control.state import FleetState, Hold
from lowgear.text import listed

_POLL_SECONDS = 0.1


@asynccontextmanager
async def holding(
    state: FleetState, hold: Hold, progress: ProgressCallback, *, dry_run: bool
) -> AsyncIterator[None]:
    """It does not wait for hosts that fail to wake."""
    if dry_run or not (state.target.shift or state.not_awake):
        yield
        return
    state.holds.append(hold)
    try:
        told = None
        while hold.waiting_for is None or hold.waiting_for:
            if error := state.stalled or state.unsaved:
                raise StoreError(str(error))
            if hold.waiting_for and hold.waiting_for != told:
                progress(f"Waking {listed(told := hold.waiting_for)}", 0.0)
            await asyncio.sleep(_POLL_SECONDS)
        yield
    finally:
        state.holds.remove(hold)
