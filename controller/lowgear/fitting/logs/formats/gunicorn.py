"""gunicorn's access log with `%(L)s` added, which has seconds to six decimals."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.fitting.logs.formats import access_log
from lowgear.fitting.logs.log import Log
from lowgear.fitting.options import FitOptions

_SECONDS = r"\d+\.\d{6}"
_LABELS = ("request_time", "duration", "response_time", "latency", "elapsed", "took")


def recognise(sample: Sequence[str], _options: FitOptions) -> Log | None:
    for log_format, lines in access_log.shapes(sample):
        labelled = [name for name in _LABELS if access_log.mostly(lines, name, _SECONDS)]
        if "time_local" in lines[0] and (names := labelled or access_log.extras(lines, _SECONDS)):
            name = labelled[0] if labelled else "duration"
            log_format = access_log.renamed(log_format, names[0], name)
            # An nginx in front may log the same requests to the same stream, with three decimals.
            rows = access_log.rows_of(log_format, "gunicorn's log format", {name: _SECONDS})
            return Log("gunicorn", rows, stamp="end", duration=name, units={name: "s"})
    return None
