"""Build dicts, lists and text from YAML, within limits, and remember each value's line.

Scalars stay text, so `no`, `007` and `1e3` are good names; the schema reads the numbers.
We take events from libyaml because a loader cannot stop at a limit before it has built the lot.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import yaml

from lowgear.files import limits
from lowgear.text import quoted

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_MERGE = "<<"
_PLAIN_TAGS = frozenset(
    {None, "!"} | {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "seq", "map")}
)
_TOO_DEEP = f"nested deeper than the limit of {limits.NESTING}."
_TAB = {r"^ *\t": "a tab in the indentation. Indent with spaces."}
_SLIPS = {
    r"^\s*```": "a Markdown fence. Remove this line.",
    r"^\s*(//|/\*)": "this kind of comment is not allowed. Start it with '#', or remove it.",
    "^[^#]*\u00a0": "a no-break space, as pasting leaves. Type a plain space.",
    "^[^#]*[\u201c\u201d]": "curly quotes. Type straight ones.",
}


class YamlError(Exception):
    def __init__(self, line: int, message: str, without_quotes: str = "") -> None:
        """A message that quotes the file comes with one that does not, for private files."""
        super().__init__(message)
        self.line = line
        self.without_quotes = without_quotes or message


class YamlTree:
    def __init__(self, text: str) -> None:
        self._events: Iterator[yaml.Event] = yaml.parse(text, Loader=_LOADER)
        self._anchors: dict[str | None, tuple[object, int]] = {}
        self._lines: dict[tuple[int, str | int], int] = {}
        self._merged: list[object] = []  # kept alive, so that no id in _lines is used twice
        self._values = 0
        try:
            self.data = self._only_document()
        except yaml.MarkedYAMLError as error:
            raise _syntax_error(error, text) from error
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, text.find(chr(error.character))) + 1
            raise YamlError(line, "a control character. Save the file as plain text.") from error

    def line_of(self, place: tuple[str | int, ...]) -> int | None:
        """The line of the value at `place`, or of the nearest one around it."""
        line, node = None, self.data
        for step in place:
            if (id(node), step) not in self._lines:
                break
            line = self._lines[id(node), step]
            if isinstance(node, dict):
                node = node[step]
            elif isinstance(node, list):
                node = node[int(step)]
        return line

    def _only_document(self) -> object:
        data = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, 0)) is not None:
                if data is not None:
                    raise YamlError(_line(event), "a second document starts here. Remove '---'.")
                data = value
        return data

    def _value(self, event: yaml.Event, depth: int) -> object:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if getattr(event, "tag", None) not in _PLAIN_TAGS:
            raise YamlError(_line(event), "tags are not supported. Put the value in quotes.")
        if depth > limits.NESTING:
            raise YamlError(_line(event), _TOO_DEEP)
        before = self._values
        self._count(1, event)
        value: object
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(depth)
        else:
            value = self._mapping(depth)
        if anchor := getattr(event, "anchor", None):
            self._anchors[anchor] = value, self._values - before
        return value

    def _alias(self, event: yaml.AliasEvent) -> object:
        if event.anchor not in self._anchors:
            raise YamlError(
                _line(event),
                f"no anchor &{event.anchor} ends above this alias.",
                "no anchor ends above this alias. If it is text, put it in single quotes.",
            )
        value, size = self._anchors[event.anchor]
        self._count(size, event)
        return value

    def _count(self, values: int, event: yaml.Event) -> None:
        self._values += values
        if self._values > limits.VALUES:
            raise YamlError(
                _line(event),
                f"with its aliases expanded, the file passes the limit of {limits.VALUES:,} "
                "values. Use 'count' for like servers.",
            )

    def _list(self, depth: int) -> list[object]:
        items: list[object] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            self._lines[id(items), len(items)] = _line(event)
            items.append(self._value(event, depth + 1))
        return items

    def _mapping(self, depth: int) -> dict[str, object]:
        entries: dict[str, object] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._value(event, depth + 1)
            if not isinstance(key, str):
                raise YamlError(_line(event), f"a key must be text, but this is {quoted(key)}.")
            if key in entries:
                first = self._lines[id(entries), key]
                raise YamlError(
                    _line(event),
                    f"the key {quoted(key)} is repeated from line {first}. Keep one.",
                    f"a key is repeated from line {first}. Keep one.",
                )
            self._lines[id(entries), key] = _line(event)
            entries[key] = self._value(next(self._events), depth + 1)
        if _MERGE in entries:
            self._merge(entries)
        return entries

    def _merge(self, entries: dict[str, object]) -> None:
        line = self._lines.pop((id(entries), _MERGE))
        sources = entries.pop(_MERGE)
        self._merged.append(sources)
        for source in sources if isinstance(sources, list) else [sources]:
            if not isinstance(source, dict):
                raise YamlError(line, "'<<' takes an alias of a mapping, such as '<<: *common'.")
            for key, value in source.items():
                if key not in entries:
                    entries[key] = value
                    self._lines[id(entries), key] = self._lines[id(source), key]


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> YamlError:
    lines = text.rstrip("\n").split("\n")
    line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
    if "nesting" in (error.problem or ""):  # libyaml looks ahead, and has a limit of its own
        return YamlError(line, _TOO_DEEP)
    in_brackets = "flow" in (error.context or "") or text.lstrip().startswith("{")
    for pattern, message in (_SLIPS if in_brackets else _TAB | _SLIPS).items():
        for number in (line, line - 1):  # the parser often notices a line late
            if number and re.search(pattern, lines[number - 1]):
                return YamlError(number, message)
    start = error.context_mark.line + 1 if error.context_mark else line
    within = f" ({error.context}, from line {start})" if start != line else ""
    return YamlError(
        line,
        f"{error.problem}{within}. Check the indentation, the quotes and the brackets.",
        f"this is not valid YAML{within}. Check the indentation and the brackets, and put "
        "passwords in single quotes.",
    )
