"""nginx access logs: read by their `log_format`, which can be worked out from usual lines."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from lowgear.fitting.line_logs import Part

_VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
# Up to a quote that is not escaped. Excluding one character is far quicker than excluding two.
_IN_QUOTES = r'[^"]*+(?:(?<=\\)(?<!\\\\)"[^"]*+)*+'
_TOKEN = re.compile(rf'(\s*)(?:(\w+)=)?("{_IN_QUOTES}"|\[[^\]]*+\]|\S+)')
_TIMER = re.compile(r"\d{1,6}\.\d{3}")
_RECOGNISED = {
    "time_local": re.compile(r"\d\d/[A-Za-z]{3}/\d{4}(?::\d\d){3} [-+]\d{4}"),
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


def parts_of(log_format: str) -> list[Part]:
    """Take a `log_format` apart. A variable runs up to the character that follows it."""
    pieces = _VARIABLE.split(log_format)
    parts, seen = [Part(re.escape(pieces[0]))], set()
    for braced, bare, following in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        name = braced or bare
        parts += [Part(_pattern(name, following[:1]), None if name in seen else name)]
        parts += [Part(re.escape(following))]
        seen.add(name)
    return parts


def _pattern(variable: str, stop: str) -> str:
    if variable in ("time_local", "time_iso8601"):
        return _RECOGNISED[variable].pattern
    if stop == '"':
        return _IN_QUOTES
    value = f"[^{re.escape(stop or ' ')}]*+"
    if variable.startswith("upstream_") and stop in " ":
        return rf"{value}(?:(?:(?<=,)| :) {value})*+"  # one value for each upstream that was tried
    return value


def infer_format(sample: Iterable[str]) -> str | None:
    """The `log_format` that most of the lines have, if they look like an access log."""
    formats = Counter(filter(None, map(_format_of, sample)))
    timed = Counter({text: count for text, count in formats.items() if "$request_time" in text})
    return (timed or formats).most_common(1)[0][0] if formats else None


def _format_of(line: str) -> str | None:
    text, names = "", list[str]()
    for position, (space, label, token) in enumerate(_TOKEN.findall(line), start=1):
        lead = f"{space}{label}=" if label else space
        wrapped = token[0] + token[-1] in ('""', "[]") and len(token) > 1
        name = _variable(label, token[1:-1] if wrapped else token, names) or f"field{position}"
        names.append(name)
        text += f"{lead}{token[0]}${name}{token[-1]}" if wrapped else f"{lead}${name}"
    has_time = {"time_local", "time_iso8601", "msec"} & set(names)
    return text if has_time and "request" in names else None


def _variable(label: str, value: str, earlier: list[str]) -> str | None:
    for name, pattern in _RECOGNISED.items():
        if name not in earlier and pattern.fullmatch(value):
            return name
    if label:
        return _LABELS.get(label, label)
    if _TIMER.fullmatch(value):
        return f"timer{len(earlier) + 1}" if "request_time" in earlier else "request_time"
    return "status" if earlier[-1:] == ["request"] and value.isdigit() else None
