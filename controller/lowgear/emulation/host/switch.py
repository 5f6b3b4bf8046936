"""An emulated host's power switch: the commands that its agent and the controller run to work it.

Both are `sh` and a named pipe, so they take a millisecond. They may run outside the sandbox's
process group, so neither can be left waiting once the emulation has gone.
"""

from __future__ import annotations

import asyncio
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal

Word = Literal["sleep", "wake"]

# Opening a pipe both ways (<>) never waits. After 3 is closed, `read` ends if the emulation does.
_SLEEP = 'exec 3<>"$2" 4<"$2" 3>&- && echo sleep 1<>"$1" && read -r _ <&4'
_WAKE = 'echo wake 1<>"$1"'
_PRESSES, _RESUMED = "switch", "resumed"


def sleep_command(folder: Path) -> list[str]:
    """It ends once the host has slept and woken."""
    return ["/bin/sh", "-c", _SLEEP, "sleep", str(folder / _PRESSES), str(folder / _RESUMED)]


def wake_command(folder: Path) -> list[str]:
    return ["/bin/sh", "-c", _WAKE, "wake", str(folder / _PRESSES)]


class Switch:
    def __init__(self, presses: asyncio.Queue[str], resumed: int) -> None:
        self._presses, self._resumed = presses, resumed

    async def pressed(self, word: Word) -> None:
        """The other word does nothing meanwhile, as power does nothing to a host that is on."""
        while await self._presses.get() != word:
            pass

    def end_sleep_command(self) -> None:
        os.write(self._resumed, b"\n")


@contextmanager
def open_switch(folder: Path) -> Iterator[Switch]:
    loop, words = asyncio.get_running_loop(), asyncio.Queue[str]()
    with ExitStack() as stack:

        def open_pipe(name: str) -> int:
            os.mkfifo(folder / name, 0o600)
            pipe = os.open(folder / name, os.O_RDWR | os.O_NONBLOCK)
            stack.callback(os.close, pipe)
            return pipe

        presses, resumed = open_pipe(_PRESSES), open_pipe(_RESUMED)

        def read() -> None:
            for word in os.read(presses, 1 << 16).decode().split():
                words.put_nowait(word)

        loop.add_reader(presses, read)
        stack.callback(loop.remove_reader, presses)
        yield Switch(words, resumed)
