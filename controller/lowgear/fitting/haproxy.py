"""HAProxy's HTTP log (`option httplog`), with or without a syslog prefix."""

import re

from lowgear.fitting.line_logs import Part

# The date is when the request began to arrive. Of the five timers, in milliseconds, Tr is the
# server's own time, which leaves out slow clients and HAProxy's queue. It is -1 with no answer.
PARTS = (
    Part(r"[^\[]*+(?:\[(?!\d\d/)[^\[]*+)*+\["),
    Part(r"[^\] ]++", "request_date"),
    Part(r"\] "),
    Part(r"[^ ~]++", "frontend"),
    Part("~? "),
    Part("[^ /]++", "backend"),
    Part("/"),
    Part("[^ ]++", "server"),
    Part(r" -?\d++/-?\d++/-?\d++/"),
    Part(r"-?\d++", "Tr"),
    Part("/"),
    Part(r"\+?\d++", "Ta"),
    Part(" "),
    Part(r"-?\d++", "status"),
    Part(r' [^"]*+"'),
    Part('[^ "]*+', "method"),
    Part(" ?"),
    Part('[^ "]*+', "path"),
)
_LINE = re.compile("".join(part.pattern for part in PARTS))


def is_haproxy(line: str) -> bool:
    return _LINE.match(line) is not None
