"""The weights that HAProxy had before the agent, saved before the first change to each."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from lowgear_agent.balancer.routers.haproxy.names import NAME
from lowgear_agent.balancer.routers.haproxy.runtime_api import RuntimeApi
from lowgear_agent.balancer.routers.haproxy.snapshot import (
    Slot,
    Snapshot,
    read_configured_weights,
    read_snapshot,
)
from lowgear_agent.balancer.routers.haproxy.weights import in_safe_order
from lowgear_agent.balancer.routers.lock import RouterLock
from lowgear_agent.errors import AgentError
from lowgear_agent.state import StateFile


class OriginalWeights:
    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / "haproxy.json"
        self._file = StateFile(
            self.path,
            if_damaged="Move it aside. A reload of HAProxy puts back the weights in its files.",
        )
        self.socket: Path | None = None
        self._process = ""
        self._weights: dict[Slot, int] = {}

    def load(self) -> None:
        if saved := self._file.read(_parse):
            self.socket, self._process, self._weights = saved

    async def read(self, api: RuntimeApi, seen: Snapshot) -> Mapping[Slot, int]:
        """After a reload they are those in the files, which may have been edited.

        The new process's own weights would not do, as a state file can carry ours over.
        """
        if self._weights and seen.process != self._process:
            configured = await read_configured_weights(api)
            self._weights = {slot: configured[slot] for slot in self._weights if slot in configured}
        self._process = seen.process
        return self._weights

    async def save(self, api: RuntimeApi, seen: Snapshot, slots: Collection[Slot]) -> None:
        """From now on these are the slots to restore."""
        known = await self.read(api, seen)
        weights = {s: known.get(s, row.weight) for s in slots if (row := seen.server(s))}
        if weights != known:
            rows = [[*slot, weight] for slot, weight in weights.items()]
            socket = str(api.path.absolute())
            self._file.write({"socket": socket, "process": seen.process, "weights": rows})
            self._weights = weights

    def forget(self) -> None:
        self._file.remove()


async def set_weights(api: RuntimeApi, wanted: Mapping[Slot, int], seen: Snapshot) -> Snapshot:
    """Raise, then lower, and read back after each."""
    for changes in in_safe_order(wanted, seen):
        await api.change([f"set server {slot} weight {w}" for slot, w in changes.items()])
        seen = await read_snapshot(api)
        if in_safe_order(changes, seen):
            raise AgentError("HAProxy's weights did not read back as they were set")
    return seen


async def restore_weights(state_dir: Path, lock: RouterLock, *, dry_run: bool) -> list[str]:
    """Returns a line for each weight."""
    originals = OriginalWeights(state_dir)
    originals.load()
    lines = []
    if originals.socket:
        api = RuntimeApi(originals.socket)
        lock.acquire(api.path)
        try:
            await _require_haproxy(api, originals)
            seen = await read_snapshot(api)
            wanted = await originals.read(api, seen)
            verb = "would set" if dry_run else "set"
            for changes in in_safe_order(wanted, seen):
                lines += [f"{verb} HAProxy's {s} back to weight {w}" for s, w in changes.items()]
            if not dry_run:
                await set_weights(api, wanted, seen)
        finally:
            lock.release()
    if not dry_run:
        originals.forget()
        lock.forget()
    return lines


async def _require_haproxy(api: RuntimeApi, originals: OriginalWeights) -> None:
    try:
        await api.require_admin()
    except AgentError as error:
        raise AgentError(
            f"Cannot restore the weights without an answer at level admin on {api.path}. Start "
            "HAProxy, and run this as root. If that socket is gone for good, so are the weights: "
            f"delete {originals.path}, and run this again."
        ) from error


def _parse(document: Mapping[str, Any]) -> tuple[Path, str, dict[Slot, int]]:
    weights = {Slot(backend, server): int(w) for backend, server, w in document["weights"]}
    if not all(NAME.fullmatch(name) for slot in weights for name in slot):
        raise ValueError("a name in it is not one of HAProxy's")
    return Path(document["socket"]), str(document["process"]), weights
