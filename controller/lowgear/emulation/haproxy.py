"""A real HAProxy for an emulated balancer: its configuration, its start, and its agent's flags."""

from __future__ import annotations

import asyncio
import os
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from lowgear.emulation.host.protocol import LOOPBACK, MAX_IDLE, MAX_UNANSWERED
from lowgear.emulation.sandbox import START_SECONDS, EmulationError, Program, Sandbox
from lowgear.fleet.model import Balancing
from lowgear_proto.haproxy_lines import TABLE_LINES, counting_lines

# Packages install it here, which is not on an ordinary user's PATH.
SYSTEM_FOLDERS = ("/usr/local/sbin", "/usr/sbin")
# Those that the simulator models. `roundrobin` would smooth the traffic.
_ALGORITHMS: Mapping[Balancing, str] = {"random": "random(1)", "least-requests": "leastconn"}
# A host that has woken is used at once: on a compressed day, a second stands for many minutes.
_QUICK_CHECKS = "default-server inter 500ms fastinter 100ms downinter 50ms rise 1 fall 3"
_CONFIG, _SOCKET = "haproxy.cfg", "admin"


def find_haproxy() -> str:
    if found := shutil.which(
        "haproxy", path=os.pathsep.join([*os.get_exec_path(), *SYSTEM_FOLDERS])
    ):
        return str(Path(found).absolute())
    raise EmulationError(
        "--router haproxy needs HAProxy 2.4 or later, and there is no `haproxy` on the PATH. "
        "Install it, as with `apt install haproxy`, or leave out --router to use the built-in one."
    )


@dataclass(frozen=True)
class BackendServer:
    name: str  # the fleet's
    port: int
    applications: Sequence[str]


@dataclass(frozen=True)
class HaproxyInstance:
    """A fleet's names and the folder's path may hold anything, so neither gets into its file.

    Backends and servers are numbered in the fleet's order, and the agent is told which is which.
    """

    executable: str
    balancer: str
    folder: Path
    ports: Mapping[str, int]  # by application
    servers: Sequence[BackendServer]
    checks_quickly: bool = False

    @property
    def socket(self) -> Path:
        return self.folder / _SOCKET

    def agent_flags(self) -> list[str]:
        return [
            *("--router", "haproxy", "--haproxy-socket", str(self.socket)),
            *("--haproxy-config", str(self.folder / _CONFIG)),
            *(f"--haproxy-backend={ours}={theirs}" for theirs, ours in self._backends().items()),
            *(f"--haproxy-server={ours.name}={theirs}" for theirs, ours in self._servers().items()),
        ]

    async def start(self, sandbox: Sandbox, balancing: Balancing) -> None:
        """Return once its agent can attach. The caller must watch the sandbox meanwhile."""
        (self.folder / _CONFIG).write_text("\n".join(self._config(balancing)) + "\n")
        title, log = f"the HAProxy of {self.balancer}", self.folder / "haproxy.log"
        command = [self.executable, "-db", "-f", _CONFIG]  # -db keeps it in the process group
        sandbox.start(Program(title, None, command, log, working_folder=self.folder))
        deadline = time.monotonic() + START_SECONDS
        while not self.socket.exists():
            if time.monotonic() > deadline:
                raise EmulationError(
                    f"{self.executable} did not come up in {START_SECONDS} s. Check that it is "
                    "HAProxy, and that this machine is not overloaded."
                )
            await asyncio.sleep(0.01)

    def _backends(self) -> dict[str, str]:
        return {f"application{number}": name for number, name in enumerate(self.ports, 1)}

    def _servers(self) -> dict[str, BackendServer]:
        return {f"host{number}": server for number, server in enumerate(self.servers, 1)}

    def _config(self, balancing: Balancing) -> Iterator[str]:
        yield from _section(
            "global",
            f"stats socket unix@{_SOCKET} mode 600 level admin",
            f"maxconn {MAX_UNANSWERED + MAX_IDLE * len(self.ports)}",
            "no strict-limits",  # few runs need that many files
            "nbthread 1",  # threads would pick side by side, from counts that are out of date
        )
        yield from _section(
            "defaults",
            "mode http",
            f"balance {_ALGORITHMS[balancing]}",
            "http-reuse always",
            # The longest that it takes. It is for the clients to give up.
            *(f"timeout {stage} 24d" for stage in ("connect", "client", "server")),
            *([_QUICK_CHECKS] if self.checks_quickly else []),
        )
        yield from TABLE_LINES
        for backend, application in self._backends().items():
            yield from _section(
                f"listen {backend}",
                f"bind {LOOPBACK}:{self.ports[application]}",
                *counting_lines(tracker=0),
                *(
                    f"server {name} {LOOPBACK}:{server.port} check"
                    for name, server in self._servers().items()
                    if application in server.applications
                ),
            )


def _section(title: str, *lines: str) -> list[str]:
    return [title, *(f"    {line}" for line in lines)]
