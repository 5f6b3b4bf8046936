"""Logs in the manner of the combined format, described by an nginx `log_format`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from lowgear.fitting.logs.patterns import IN_QUOTES, PatternRows

_VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_MORE_VALUES = "(?:(?:(?<=,)| :) {})*"  # nginx gives one for each upstream that it tried
_TOKEN = re.compile(
    rf'(\s*)(?:(\w+)=)?("{IN_QUOTES}"|\[[^\]]*+\]|\S++{_MORE_VALUES.format("[^ ]++")})'
)
_RECOGNISED = {
    "time_local": re.compile(r"\d\d/[A-Za-z]{3}/\d{4}:\d\d:\d\d:\d\d[.\d]*+ [-+]\d{4}"),
    "time_iso8601": re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[-+]\d\d:\d\d"),
    "msec": re.compile(r"\d{10}\.\d{3}"),
    "request": re.compile(r"[A-Z]+ \S+ HTTP/[\d.]+"),
}
_LABELS = {
    "rt": "request_time",
    "urt": "upstream_response_time",
    "uht": "upstream_header_time",
    "uct": "upstream_connect_time",
}
# By name, or by place with and without a virtual host first. X-Forwarded-For may be the client.
_CLIENTS = ("remote_addr", "field1", "field2")
_USERS = ("remote_user", "field3", "field4")
_NGINX_TIMER = re.compile(r"(?:-, )*\d{1,6}\.\d{3}(?:(?:, | : ).*)?")

Fields = dict[str, str]  # each variable's value in one line


def rows_of(
    log_format: str, description: str, patterns: Mapping[str, str] | None = None
) -> PatternRows:
    """Take a `log_format` apart. A variable runs up to the character that follows it,
    unless `patterns` has one for it.
    """
    pieces = _VARIABLE.split(log_format)
    parts, seen = [re.escape(pieces[0])], set[str]()
    for braced, bare, following in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        name = braced or bare
        group = f"?P<{name}>" if name.isidentifier() and name not in seen else "?:"
        pattern = (patterns or {}).get(name) or _pattern(name, following)
        parts += [f"({group}{pattern})", re.escape(following)]
        seen.add(name)
    return PatternRows(parts, description)


def _pattern(variable: str, following: str) -> str:
    stop = following[:1]
    if variable in ("time_local", "time_iso8601"):
        return _RECOGNISED[variable].pattern
    if stop == '"':
        return IN_QUOTES
    value = f"[^{re.escape(stop or ' ')}]*+"
    if following == " [" and variable in _USERS:
        return rf'{value}(?: [^ \["]++)*'  # a user's name may have spaces
    may_be_list = (
        variable.startswith(("upstream_", "timer", "extra"))
        or "forwarded" in variable
        or variable in _CLIENTS
    )
    return value + _MORE_VALUES.format(value) if may_be_list and stop in " " else value


def shapes(sample: Sequence[str]) -> list[tuple[str, list[Fields]]]:
    """Each `log_format` that the lines seem to have, with those lines, the commonest first."""
    lines: dict[str, list[Fields]] = {}
    for log_format, fields in filter(None, map(_shape, sample)):
        lines.setdefault(log_format, []).append(fields)
    return sorted(lines.items(), key=lambda shape: -len(shape[1]))


def has_nginx_timer(line: Fields) -> bool:
    return any(map(_NGINX_TIMER.fullmatch, line.values()))


def extras(lines: Sequence[Fields], pattern: str) -> list[str]:
    """The unlabelled variables, after the status and the bytes, that mostly fit a pattern."""
    return [name for name in lines[0] if name.startswith("extra") and mostly(lines, name, pattern)]


def mostly(lines: Sequence[Fields], name: str, pattern: str) -> bool:
    return 2 * sum(bool(re.fullmatch(pattern, line.get(name, ""))) for line in lines) > len(lines)


def renamed(log_format: str, old: str, new: str) -> str:
    return re.sub(rf"\${old}\b", f"${new}", log_format)


@lru_cache(maxsize=2000)  # several formats ask about the same sample
def _shape(line: str) -> tuple[str, Fields] | None:
    if " HTTP/" not in line:
        return None
    text, fields = "", Fields()
    for space, label, token in _TOKEN.findall(line):
        lead = f"{space}{label}=" if label else space
        wrapped = token[0] + token[-1] in ('""', "[]") and len(token) > 1
        value = token[1:-1] if wrapped else token
        name = _variable(label, value, list(fields))
        fields[name] = value
        text += f"{lead}{token[0]}${name}{token[-1]}" if wrapped else f"{lead}${name}"
    has_time = {"time_local", "time_iso8601", "msec"} & fields.keys()
    return (text, fields) if has_time and "request" in fields else None


def _variable(label: str, value: str, earlier: list[str]) -> str:
    position = len(earlier) + 1
    for name, pattern in _RECOGNISED.items():
        if name not in earlier and pattern.fullmatch(value):
            return name
    if label:
        return _LABELS.get(label, label)
    if _NGINX_TIMER.fullmatch(value):
        return f"timer{position}" if "request_time" in earlier else "request_time"
    if "status" in earlier:
        return f"field{position}" if earlier[-1] == "status" else f"extra{position}"
    is_status = _RECOGNISED.keys() & earlier and re.fullmatch(r"[0-5]\d\d", value)
    return "status" if is_status else f"field{position}"
