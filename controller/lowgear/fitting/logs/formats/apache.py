"""Apache's common or combined log, with a duration added.

Its `%D` is in microseconds. But `%T`, `%{ms}T`, Tomcat's `%D` and gunicorn's `%(M)s` and `%(D)s`
look the same, so a bare number's unit must be asked for.
"""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.fitting.logs.columns import has_size
from lowgear.fitting.logs.formats import access_log
from lowgear.fitting.logs.log import Log
from lowgear.fitting.options import FitOptions
from lowgear.text import choices

_DURATION = r"\d+(?:\.\d+)?(?:[mnuµ]?s)?"
_NO_DURATION = (
    "this access log shows no $request_time or other duration. Add $request_time to nginx's "
    "log_format, %D to Apache's LogFormat, or %(L)s to gunicorn's access_log_format. If it is "
    "there, name its place with --log-format."
)
_STAMP = "The log was read as Apache's, which stamps the start. For gunicorn's, add --stamp end."


def recognise(sample: Sequence[str], options: FitOptions) -> Log | None:
    logs = [_log(*shape, options) for shape in access_log.shapes(sample)[:5]]
    timed = (log for log in logs if has_size(log.rows.columns, options))
    return next(timed, logs[0] if logs else None)


def _log(log_format: str, lines: Sequence[access_log.Fields], options: FitOptions) -> Log:
    if "time_local" not in lines[0]:  # only nginx writes the other times in this manner
        rows = access_log.rows_of(log_format, "the nginx log format")
        return Log("nginx", rows, stamp="end", advice=_NO_DURATION)
    doubts = [] if options.stamp else [_STAMP]
    numbers = access_log.extras(lines, _DURATION)
    if numbers and not has_size(list(lines[0]), options):
        log_format = access_log.renamed(log_format, numbers[-1], "duration")
        if len(numbers) > 1 and not (options.duration or options.work):
            doubts.append(
                "The last of several numbers was taken as the duration. If it is an earlier one, "
                f"give --duration with its place in the line: {choices(numbers[:-1])}."
            )
    rows = access_log.rows_of(log_format, "the combined log format")
    return Log("Apache", rows, stamp="start", doubts=doubts, advice=_NO_DURATION)
