"""The access log of an AWS Application Load Balancer."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.fitting.logs.log import Log
from lowgear.fitting.logs.outcomes import Omission, Screen, unanswered_if
from lowgear.fitting.logs.patterns import IN_QUOTES, PatternRows
from lowgear.fitting.options import FitOptions

_TIMERS = ("request_processing_time", "target_processing_time", "response_processing_time")
# `time` is when the response was made. The timers are in seconds, and -1 with no answer.
_ROWS = PatternRows(
    (
        r"(?P<type>https?|h2|grpcs?|wss?) (?P<time>\d{4}-[^ ]++) (?P<elb>[^ ]++) ",
        r"(?P<client>[^ ]++) (?P<target>[^ ]++) ",
        *(rf"(?P<{timer}>[-\d.]++) " for timer in _TIMERS),
        r"(?P<elb_status_code>[^ ]++) (?P<target_status_code>[^ ]++) [^ ]++ [^ ]++ ",
        rf'"(?P<request>{IN_QUOTES})" "(?P<user_agent>{IN_QUOTES})" [^ ]++ [^ ]++ ',
        r'(?P<target_group_arn>[^ ]++) "[^"]*+" "(?P<domain_name>[^"]*+)" "[^"]*+" [^ ]++ ',
        r"(?P<request_creation_time>[^ ]++)",
    ),
    "the ALB's log format",
)
_WEBSOCKET = Omission("tunnel", "a WebSocket")


def recognise(sample: Sequence[str], _options: FitOptions) -> Log | None:
    if not _ROWS.found_in(sample):
        return None
    return Log(
        "AWS ALB",
        _ROWS,
        stamp="end",
        duration="target_processing_time",
        units=dict.fromkeys(_TIMERS, "s"),
        screens=[
            Screen("type", dict.fromkeys(("ws", "wss"), _WEBSOCKET).get),
            unanswered_if("target_processing_time", "-1"),
        ],
    )
