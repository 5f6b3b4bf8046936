"""nginx's access log: read by its `log_format`, which can be worked out from usual lines."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.files.tables.csv_table import ColumnError
from lowgear.fitting.logs.formats import access_log
from lowgear.fitting.logs.log import Log
from lowgear.fitting.options import FitOptions

_DESCRIPTION = "the nginx log format"
_SEVERAL_TIMERS = (
    "The nginx log has several timers without labels, and the first was taken as "
    "$request_time. If it is not, give --log-format."
)


def recognise(sample: Sequence[str], options: FitOptions) -> Log | None:
    if options.log_format:
        rows = access_log.rows_of(options.log_format, _DESCRIPTION)
        if len(rows.columns) < 2:
            raise ColumnError("--log-format needs nginx's $variables. Put it in single quotes.")
        return Log("nginx", rows, stamp="end")
    for log_format, lines in access_log.shapes(sample):
        if any(map(access_log.has_nginx_timer, lines)):
            guessed = "$timer" in log_format and not (options.duration or options.work)
            rows = access_log.rows_of(log_format, _DESCRIPTION)
            return Log("nginx", rows, stamp="end", doubts=[_SEVERAL_TIMERS] if guessed else [])
    return None
