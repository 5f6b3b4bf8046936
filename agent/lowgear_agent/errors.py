"""The errors that end in one message, never in a traceback."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from lowgear_proto.file_limit import file_limit


class AgentError(Exception):
    """Something that the operator can mend. The message names the cause and the fix."""


class Rejected(AgentError):
    """An assignment that this agent cannot follow. The last good one stays in force."""


class Inconclusive(AgentError):
    """A call that did not end well, and may take effect all the same."""


def shortage(error: BaseException) -> str | None:
    """The cause and the fix, if this error means that no more files can be opened."""
    number = error.errno if isinstance(error, OSError) else None
    if number == errno.EMFILE:
        return (
            f"The agent has reached its limit of {file_limit():,} open files. Raise LimitNOFILE in "
            "its unit, or `ulimit -n`, to 200 more than the number of CPUs."
        )
    if number == errno.ENFILE:
        return "This host has run out of open files. Raise the sysctl fs.file-max."
    return None


@contextmanager
def naming_shortage() -> Iterator[None]:
    """Keep a lack of files from being blamed on the file that was next."""
    try:
        yield
    except OSError as error:
        if reason := shortage(error):
            raise AgentError(reason) from error
        raise
