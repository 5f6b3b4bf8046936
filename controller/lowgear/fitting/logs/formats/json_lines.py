"""Any other log with one JSON object to a line."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.files.tables.timestamps import split_unit
from lowgear.fitting.logs.columns import has_size
from lowgear.fitting.logs.events import requests_among
from lowgear.fitting.logs.log import Log
from lowgear.fitting.logs.records import JsonRows, records_in
from lowgear.fitting.options import FitOptions

# A logging library stamps a line when it is written, and so does nginx.
_LEVELS = {"level", "lvl", "levelname", "loglevel", "severity"}
_NGINX = {"requesttime", "upstreamresponsetime"}


def recognise(sample: Sequence[str], options: FitOptions) -> Log | None:
    records = records_in(sample)
    if not records:
        return None
    # Start-up lines and errors have other keys, which must not be taken for the time.
    shapes = {tuple(JsonRows([record]).columns): record for record in records}
    requests, screens = requests_among([keys for keys in shapes if has_size(keys, options)])
    rows = JsonRows(shapes[keys] for keys in requests or shapes)
    at_end = any(split_unit(column)[0] in _LEVELS | _NGINX for column in rows.columns)
    return Log("JSON Lines", rows, stamp="end" if at_end else None, screens=screens)
