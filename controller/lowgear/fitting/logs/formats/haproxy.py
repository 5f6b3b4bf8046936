"""HAProxy's HTTP log: `option httplog`, with or without `clf`."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.files.tables.timestamps import TimeUnit
from lowgear.fitting.logs.log import Log
from lowgear.fitting.logs.outcomes import unanswered_if
from lowgear.fitting.logs.patterns import PatternRows
from lowgear.fitting.options import FitOptions

_START = r"[^\[]*+.*?\[(?=\d\d/)"
# The date is when the request began to arrive, in local time. Of the five timers, Tr is the
# server's own time, which leaves out slow clients and HAProxy's queue. It is -1 with no answer.
_HTTP = PatternRows(
    (
        rf"{_START}(?P<request_date>[^\]]++)\] ",
        r"(?P<frontend>[^ ~]++)~?+ (?P<backend>[^ /]++)/(?P<server>[^ ]++) ",
        r"[-0-9]++/[-0-9]++/[-0-9]++/(?P<Tr>[-0-9]++)/(?P<Ta>[+0-9]++) (?P<status>[-0-9]++) ",
        r"[^ ]++ [^ ]++ [^ ]++ (?P<termination_state>[^ ]++) ",
        r'[^"]*+"(?P<method>[^ "]*+) ?+(?P<path>[^ "]*+)',
    ),
    "HAProxy's HTTP log format",
)
_CLF = PatternRows(
    (
        rf'{_START}(?P<request_date>[^\]]++)\] "(?P<method>[^ "]*+) ?(?P<path>[^ "]*+)[^"]*+" ',
        r'(?P<status>[-\d]++) [+\d]++ "-?" "-?" \d++ \d++ ',
        r'"(?P<frontend>[^"~]*+)~?" "(?P<backend>[^"]*+)" "(?P<server>[^"]*+)" ',
        r'[-\d]++ [-\d]++ [-\d]++ (?P<Tr>[-\d]++) (?P<Ta>[+\d]++) "?(?P<termination_state>[^ "]++)',
    ),
    "HAProxy's CLF log format",
)
_TCP = PatternRows(
    (rf"{_START}(?P<request_date>[^\] ]++)\] [^ ]++ [^ ]++ [-\d]++/[-\d]++/[+\d]++ ",),
    "HAProxy's TCP log format",
)


def recognise(sample: Sequence[str], _options: FitOptions) -> Log | None:
    for rows in (_HTTP, _CLF):
        if rows.found_in(sample):
            units: dict[str, TimeUnit] = {"Tr": "ms", "Ta": "ms"}
            return Log("HAProxy", rows, units=units, screens=[unanswered_if("Tr", "-1")])
    if _TCP.found_in(sample):
        advice = "this is HAProxy's TCP log, which times connections. Use 'option httplog'."
        return Log("HAProxy", _TCP, advice=advice)
    return None
