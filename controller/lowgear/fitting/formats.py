"""Tell a log's format from its first lines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Protocol

from lowgear.fitting import haproxy, nginx
from lowgear.fitting.columns import is_header
from lowgear.fitting.line_logs import JsonLog, PatternLog, is_json
from lowgear.fitting.settings import Settings
from lowgear.fleet.table import Block, ColumnError, Table

_SAMPLE_LINES = 500
_SAMPLE_LINE_LENGTH = 20_000


class Rows(Protocol):
    columns: list[str]
    point_is_usual: bool

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]: ...


@dataclass(frozen=True)
class Log:
    kind: str
    rows: Rows
    doubt: str | None = None  # a guess that the operator should hear of


def open_log(pieces: Iterator[str], settings: Settings) -> Log | None:
    """The log in these pieces of text, or None if they are blank, as a log just rotated is."""
    start = next(pieces, "")
    if not start.strip():
        return None
    pieces = chain([start], pieces)
    lines = start.split("\n", _SAMPLE_LINES)[:-1]
    sample = [line[:_SAMPLE_LINE_LENGTH] for line in lines if line.strip()]
    if settings.log_format:
        return _nginx_log(pieces, settings.log_format)
    if 2 * sum(map(is_json, sample)) >= len(sample):
        return Log("JSON Lines", JsonLog(pieces, sample))
    if any(map(haproxy.is_haproxy, sample)):
        return Log("HAProxy", PatternLog(pieces, haproxy.PARTS, "HAProxy's HTTP log format"))
    if log_format := nginx.infer_format(sample):
        return _inferred_nginx_log(pieces, log_format, settings)
    if start.lstrip().startswith(("{", "[{", "[\n")):
        raise ColumnError("JSON must have one object to a line. \"jq -c '.[]'\" unpacks an array.")
    rows = Table(pieces, lambda row: is_header(row, settings))
    if len(rows.columns) < 2:
        raise ColumnError(
            "this is not CSV with a header, JSON Lines, an nginx access log or HAProxy's HTTP "
            "log. For an unusual nginx log, give its --log-format."
        )
    return Log("CSV", rows)


def _nginx_log(pieces: Iterator[str], log_format: str, doubt: str | None = None) -> Log:
    rows = PatternLog(pieces, nginx.parts_of(log_format), "the nginx log format")
    if len(rows.columns) < 2:
        raise ColumnError("--log-format needs nginx's $variables. Put it in single quotes.")
    return Log("nginx", rows, doubt)


def _inferred_nginx_log(pieces: Iterator[str], log_format: str, settings: Settings) -> Log:
    if settings.duration or settings.work:
        return _nginx_log(pieces, log_format)
    if "$request_time" not in log_format:
        raise ColumnError(
            "this access log shows no $request_time. Add it to nginx's log_format, or give "
            "--log-format if it is there."
        )
    doubt = (
        "The nginx log has several timers without labels, and the first was taken as "
        "$request_time. If it is not, give --log-format."
    )
    return _nginx_log(pieces, log_format, doubt if "$timer" in log_format else None)
