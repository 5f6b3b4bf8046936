"""The default log of Kubernetes' ingress-nginx."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.fitting.logs.formats import access_log
from lowgear.fitting.logs.log import Log
from lowgear.fitting.options import FitOptions

_START = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
    '"$http_referer" "$http_user_agent" $request_length $request_time [$proxy_upstream_name] '
)
_END = "$upstream_addr $upstream_response_length $upstream_response_time $upstream_status"
_VERSIONS = [
    access_log.rows_of(log_format, "ingress-nginx's log format")
    for log_format in (f"{_START}[$proxy_alternative_upstream_name] {_END}", _START + _END)
]


def recognise(sample: Sequence[str], _options: FitOptions) -> Log | None:
    for rows in _VERSIONS:
        if rows.found_in(sample):
            return Log("ingress-nginx", rows, stamp="end")
    return None
