"""Traefik's access log, in its common format or as JSON."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.files.tables.timestamps import TimeUnit
from lowgear.fitting.logs.log import Log
from lowgear.fitting.logs.outcomes import unanswered_if
from lowgear.fitting.logs.patterns import PatternRows
from lowgear.fitting.logs.records import JsonRows, records_in
from lowgear.fitting.options import FitOptions

_COMMON = PatternRows(
    (
        r'(?P<ClientHost>[^ ]++) - [^\[]*+\[(?P<StartUTC>[^\]]++)\] "(?P<RequestMethod>[^ ]++) ',
        r'(?P<RequestPath>[^ ]++) [^"]*+" (?P<DownstreamStatus>[^ ]++) ',
        # Traefik does not escape the quotes in a user agent, so the rest is found from the end.
        r'.*" [-\d]++ "?(?P<RouterName>[^"]*+)"? "?(?P<ServiceURL>[^" ]*+)"? (?P<Duration>\d++)ms',
    ),
    "Traefik's common log format",
)
_OWN_KEYS = {"StartUTC", "StartLocal", "DownstreamStatus", "OriginDuration", "RouterName"}
_SCREENS = [unanswered_if("DownstreamStatus", "0", "-")]


def recognise(sample: Sequence[str], _options: FitOptions) -> Log | None:
    if _COMMON.found_in(sample):
        return Log("Traefik", _COMMON, units={"Duration": "ms"}, screens=_SCREENS)
    records = [r for r in records_in(sample) if "Duration" in r and _OWN_KEYS & r.keys()]
    if not records:
        return None
    units: dict[str, TimeUnit] = dict.fromkeys(("Duration", "OriginDuration", "Overhead"), "ns")
    return Log("Traefik", JsonRows(records), stamp="end", units=units, screens=_SCREENS)
