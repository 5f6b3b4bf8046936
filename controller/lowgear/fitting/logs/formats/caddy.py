"""Caddy's access log, as JSON or in its console format."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.log import Blocks, Log
from lowgear.fitting.logs.outcomes import Omission, Screen, unanswered_if
from lowgear.fitting.logs.records import JsonRows, Record, records_in
from lowgear.fitting.options import FitOptions

_ACCESS = "http.log.access"
_CONSOLE = re.compile(r'([^\t"]++)\t[^\t]++\t([\w.]++)\t[^\t]++\t\{')
# Its error log and its proxy's debug log describe the same requests again, with durations.
_NOT_ACCESS = Omission("unreadable", "not from Caddy's access log")


class _ConsoleRows(JsonRows):
    def blocks(self, batches: Iterable[Lines], wanted: Sequence[str]) -> Blocks:
        as_json = (lines.unwrapped(list(map(_as_json, lines.texts))) for lines in batches)
        return super().blocks(as_json, wanted)


def _as_json(text: str) -> str:
    head = _CONSOLE.match(text)
    return f'{{"ts":"{head[1]}","logger":"{head[2]}",{text[head.end() :]}' if head else text


def _is_access(record: Record) -> bool:
    named = str(record.get("logger")).startswith(_ACCESS) or record.get("msg") == "handled request"
    return named and isinstance(record.get("request"), dict)


def recognise(sample: Sequence[str], _options: FitOptions) -> Log | None:
    records = list(filter(_is_access, records_in(list(map(_as_json, sample)))))
    if not records:
        return None
    # Seconds are the default. Whole numbers come from a duration_format, of ms or of ns.
    in_seconds = any(isinstance(record.get("duration"), float) for record in records)
    return Log(
        "Caddy",
        _ConsoleRows(records) if any(map(_CONSOLE.match, sample)) else JsonRows(records),
        stamp="end",
        units={"duration": "s"} if in_seconds else {},
        screens=[
            Screen("logger", lambda name: None if name.startswith(_ACCESS) else _NOT_ACCESS),
            unanswered_if("status", "0"),
        ],
    )
