"""HAProxy's Runtime API, on a Unix socket. See section 9.3 of its management guide."""

from __future__ import annotations

import asyncio
import errno
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from lowgear_agent.errors import AgentError

_PATIENCE_SECONDS = 2.0
_COMMANDS_IN_A_LINE = 20  # a line must fit HAProxy's buffer, of 16 kB by default
_RETRIES, _RETRY_SECONDS = 5, 0.05


class RuntimeApi:
    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def socket_line(self) -> str:
        return f"stats socket {self.path} mode 660 level admin"

    async def ask(self, command: str) -> str:
        """HAProxy splits a line at each semicolon, so every name in it must have been checked."""
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                return await self._ask_across_a_reload(command)
        except OSError as error:
            raise AgentError(self._explain(error)) from error

    async def change(self, commands: Sequence[str]) -> None:
        """A failure is only a line of text, and the commands after it still run."""
        for start in range(0, len(commands), _COMMANDS_IN_A_LINE):
            line = ";".join(commands[start : start + _COMMANDS_IN_A_LINE])
            if complaint := (await self.ask(line)).strip():
                raise AgentError(f"HAProxy refused a change: {complaint.splitlines()[0]}")

    async def require_admin(self) -> None:
        level = (await self.ask("show cli level")).strip()
        if level in ("user", "operator"):
            raise AgentError(
                f"HAProxy's socket {self.path} is at level {level}, and cannot set weights. Make "
                f"its line `{self.socket_line}`, and reload HAProxy."
            )
        if level != "admin":
            raise self.not_haproxy()

    def not_haproxy(self) -> AgentError:
        return AgentError(
            f"{self.path} does not answer as HAProxy's Runtime API. Give --haproxy-socket the path "
            "of a `stats socket` line, and not the master socket."
        )

    async def _ask_across_a_reload(self, command: str) -> str:
        """The socket is missing for a moment, and the old process may hang up without a word."""
        for _ in range(_RETRIES):
            try:
                if answer := await self._exchange(command):
                    return answer
            except (FileNotFoundError, ConnectionError):
                pass
            await asyncio.sleep(_RETRY_SECONDS)
        return await self._exchange(command)

    async def _exchange(self, command: str) -> str:
        reader, writer = await asyncio.open_unix_connection(self.path)
        with closing(writer):
            writer.write(command.encode() + b"\n")
            writer.write_eof()  # the master socket would wait for more
            return (await reader.read()).decode(errors="replace")

    def _explain(self, error: OSError) -> str:
        if isinstance(error, TimeoutError):
            return (
                f"HAProxy did not answer on {self.path} in {_PATIENCE_SECONDS:g} s. Check that it "
                "is neither stopped nor overloaded."
            )
        if error.errno in (errno.EACCES, errno.EPERM):
            return (
                f"This user may not use HAProxy's socket {self.path}. Run the agent in the "
                "socket's group, and give the socket `mode 660`."
            )
        return (
            f"Cannot reach HAProxy at {self.path}: {error.strerror or error}. Start HAProxy with "
            f"`{self.socket_line}` in its global section, or correct --haproxy-socket."
        )
