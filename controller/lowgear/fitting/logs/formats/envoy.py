"""Envoy's access log: its default text, Istio's longer one, and JSON with the usual keys."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.files.tables.timestamps import split_unit
from lowgear.fitting.logs.log import Log
from lowgear.fitting.logs.outcomes import unanswered_if
from lowgear.fitting.logs.patterns import PatternRows
from lowgear.fitting.logs.records import JsonRows, Record, records_in
from lowgear.fitting.options import FitOptions

_TEXT = PatternRows(
    (
        r'\[(?P<start_time>\d{4}-[^\]]++)\] "(?P<method>[^ ]++) (?P<path>[^ ]++) [^"]*+" ',
        r"(?P<response_code>\d++) (?P<response_flags>[^ ]++) ",
        r'(?:[^ "]++ [^ "]++ (?=")|)(?:"[^"]*+" ){0,2}',  # Istio's details of a failure
        r"\d++ \d++ (?P<duration>\d++) (?P<upstream_service_time>[-\d]++)",
        r' "[^"]*+" ".*?" "[^"]*+" "(?P<authority>[^"]*+)" "(?P<upstream_host>[^"]*+)"',
    ),
    "Envoy's log format",
)
_OWN_KEYS = {"responseflags", "upstreamcluster", "upstreamservicetime", "xenvoyupstreamservicetime"}
_TIMERS = (
    *("duration", "requestduration", "responseduration"),
    *("upstreamservicetime", "xenvoyupstreamservicetime"),
)


def recognise(sample: Sequence[str], _options: FitOptions) -> Log | None:
    rows = _TEXT if _TEXT.found_in(sample) else JsonRows(filter(_is_own, records_in(sample)))
    if not rows.columns:
        return None
    names = {column: split_unit(column) for column in rows.columns}
    statuses = [column for column in names if names[column][0] in ("responsecode", "status")]
    return Log(
        "Envoy",
        rows,
        stamp="start",
        units={column: unit or "ms" for column, (stem, unit) in names.items() if stem in _TIMERS},
        screens=[unanswered_if(column, "0") for column in statuses],
    )


def _is_own(record: Record) -> bool:
    return any(split_unit(key)[0] in _OWN_KEYS for key in record) or (
        record.keys() >= {"start_time", "response_code", "upstream_host"}
    )
