"""Tell the lines whose duration is no measure of a server's work."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from lowgear.files.tables.timestamps import split_unit
from lowgear.text import quoted

Kind = Literal["unreadable", "tunnel", "unfinished", "repeated"]


@dataclass(frozen=True)
class Omission:
    """Why a line is left out."""

    kind: Kind
    cause: str


@dataclass(frozen=True)
class Screen:
    """Leaves out the rows whose cell in a column it judges against."""

    column: str
    judge: Callable[[str], Omission | None]
    clue: str = ""  # text that all such cells hold, which saves judging the rest


UNANSWERED = Omission("unfinished", "no server answered")
_TUNNEL = Omission("tunnel", "a CONNECT tunnel")
_STATUSES = {
    "101": Omission("tunnel", "a WebSocket or another upgraded connection (status 101)"),
    "408": Omission("unfinished", "the client timed out (status 408)"),
    "444": Omission("unfinished", "closed without an answer (status 444)"),
    "460": Omission("unfinished", "the client gave up (status 460)"),
    "499": Omission("unfinished", "the client gave up (status 499)"),
    "502": Omission("unfinished", "the server failed to answer (status 502)"),
    "504": Omission("unfinished", "the server timed out (status 504)"),
    "000": UNANSWERED,
}


def unanswered_if(column: str, *cells: str) -> Screen:
    """For a program's own mark. A status of 0, for one, means success in other logs."""
    return Screen(column, dict.fromkeys(cells, UNANSWERED).get)


def _status(cell: str) -> Omission | None:
    return _STATUSES.get(cell.strip()[:3]) if not cell.strip()[3:4].isdigit() else None


def _method(cell: str) -> Omission | None:
    return _TUNNEL if cell.partition(" ")[0] == "CONNECT" else None


def _envoy_flags(cell: str) -> Omission | None:
    if cell in ("-", ""):
        return None
    return Omission("unfinished", f"Envoy's response flags are {quoted(cell)}")


def _haproxy_state(cell: str) -> Omission | None:
    if cell[:1] in ("-", ""):  # the last two letters are only about cookies
        return None
    return Omission("unfinished", f"HAProxy's termination state is {quoted(cell[:2])}")


# Columns' names, without their punctuation.
METHODS = ("method", "requestmethod", "httpmethod", "request", "requestline")
STATUSES = (
    *("status", "statuscode", "httpstatus", "httpstatuscode", "responsestatus"),
    *("responsecode", "code", "downstreamstatus", "elbstatuscode"),
)
# The first that objects gives the cause.
_JUDGES = (
    (METHODS, _method, "CONNECT"),
    (STATUSES, _status, ""),
    (("responseflags",), _envoy_flags, ""),
    (("terminationstate",), _haproxy_state, ""),
)


def usual_screens(columns: Sequence[str]) -> Iterator[Screen]:
    """These go by name, so they also serve a log that was exported as CSV or JSON."""
    stems = {column: split_unit(column.rpartition(".")[2])[0] for column in columns}
    for names, judge, clue in _JUDGES:
        yield from (Screen(column, judge, clue) for column in columns if stems[column] in names)
