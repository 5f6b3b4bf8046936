"""Only one agent may drive a router, and `restore` must know that one did."""

from __future__ import annotations

import hashlib
import socket
from collections.abc import Mapping
from pathlib import Path

from lowgear_agent.errors import AgentError
from lowgear_agent.state import StateFile

_LASTING_ROUTERS = ("nftables", "ipvs", "haproxy")
# An abstract socket belongs to the network namespace, as the rules do, and dies with its process.
_LOCK_NAME = "lowgear-balancer"


class RouterLock:
    def __init__(self, state_dir: Path) -> None:
        self._file = StateFile(
            state_dir / "router.json",
            if_damaged="Move it aside; starting the balancer writes it again.",
        )
        self._socket: socket.socket | None = None

    def recorded_router(self) -> str | None:
        """The router that may have left rules or weights in force."""
        return self._file.read(_parse)

    def acquire(self, proxy_socket: Path | None = None) -> None:
        """The kernel's routers share one lock. Each proxy has its own."""
        name = _LOCK_NAME
        if proxy_socket:
            name += "-" + hashlib.sha256(bytes(proxy_socket.resolve())).hexdigest()[:16]
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        try:
            self._socket.bind(f"\0{name}")
        except OSError as error:
            self.release()
            raise AgentError(
                "Another balancer agent is routing on this host. Stop it first; "
                f"`ss -xap | grep {_LOCK_NAME}` shows its process."
            ) from error

    def release(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def record(self, router: str) -> None:
        """Call before the first change."""
        earlier = self.recorded_router()
        if earlier is None:
            self._file.write({"router": router})
        elif earlier != router:
            raise AgentError(
                f"The rules of --router {earlier} are still in force. Run `lowgear-agent restore "
                f"--state-dir {self._file.path.parent}` before you change to {router}."
            )

    def forget(self) -> None:
        self._file.remove()


def _parse(document: Mapping[str, object]) -> str:
    router = document["router"]
    if router not in _LASTING_ROUTERS:
        raise ValueError(f"{router!r} is not a router")
    return str(router)
