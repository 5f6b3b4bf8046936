"""Lines that are JSON objects."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any

import msgspec

from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.log import Blocks, block_of

Record = dict[str, Any]
_Keys = tuple[str, ...]  # the way to a value through nested objects

_DEEPEST = 8
_NOT_JSON = (msgspec.DecodeError, ValueError, RecursionError)
_RECORDS = msgspec.json.Decoder(list[Record])


class JsonRows:
    """The columns are the keys of the examples. Those of nested objects are joined by dots."""

    point_is_usual = True

    def __init__(self, examples: Iterable[Record]) -> None:
        self._keys = {".".join(keys): keys for record in examples for keys in _leaves(record)}
        self.columns = list(self._keys)

    def blocks(self, batches: Iterable[Lines], wanted: Sequence[str]) -> Blocks:
        paths = [self._keys[name] for name in wanted]
        picker = _Picker(paths)
        for lines in batches:
            parsed: Sequence[object] = [True] * len(lines.texts)
            if (values := picker.pick(lines.texts)) is None:
                parsed = records = parse_records(lines.texts)
                values = [_values(list(filter(None, records)), keys) for keys in paths]
            yield block_of(lines, parsed, list(map(_cells, values)), "not a JSON object"), lines


class _Picker:
    """Decodes only the wanted values, which is several times quicker than whole records."""

    def __init__(self, paths: Sequence[_Keys]) -> None:
        # A key need not be an identifier, so each field is named by its key's number.
        keys = dict.fromkeys(key for path in paths for key in path)
        self._fields = {key: f"field{number}" for number, key in enumerate(keys)}
        self._getters = [attrgetter(".".join(map(self._fields.__getitem__, p))) for p in paths]
        self._decode = None
        with suppress(ValueError):  # msgspec refuses keys that hold quotes or control characters
            self._decode = msgspec.json.Decoder(self._struct(paths)).decode

    def _struct(self, paths: Sequence[_Keys]) -> type[msgspec.Struct]:
        fields = []
        for key in dict.fromkeys(path[0] for path in paths):
            inner = [path[1:] for path in paths if path[0] == key and path[1:]]
            kind: Any = self._struct(inner) if inner else Any
            fields.append((self._fields[key], kind, msgspec.field(default=None, name=key)))
        return msgspec.defstruct("Wanted", fields, gc=False)

    def pick(self, texts: Sequence[str]) -> list[list[Any]] | None:
        """The values of each path; None if some line is unlike the rest."""
        with suppress(*_NOT_JSON, AttributeError):
            if self._decode:
                structs = list(map(self._decode, texts))
                return [list(map(getter, structs)) for getter in self._getters]
        return None


def parse_records(texts: Sequence[str]) -> list[Record | None]:
    """Parse the lines as one array, which is quicker, unless some are not objects."""
    with suppress(*_NOT_JSON):
        records = _RECORDS.decode(f"[{','.join(texts)}]")
        if len(records) == len(texts):
            return list(records)
    return list(map(_record, texts))


def records_in(sample: Sequence[str]) -> list[Record]:
    return list(filter(None, parse_records(sample)))


def _record(text: str) -> Record | None:
    if "{" not in text:
        return None
    try:
        record = msgspec.json.decode(text)
    except _NOT_JSON:
        return None
    return record if isinstance(record, dict) else None


def _leaves(record: Record, depth: int = 1) -> Iterator[_Keys]:
    for key, value in record.items():
        if not isinstance(value, dict):
            yield (key,)
        elif depth < _DEEPEST:
            yield from ((key, *keys) for keys in _leaves(value, depth + 1))


def _values(records: list[Any], keys: _Keys) -> list[Any]:
    for key in keys:
        records = [record.get(key) if isinstance(record, dict) else None for record in records]
    return records


def _cells(values: list[Any]) -> list[str]:
    kinds = set(map(type, values))
    if kinds == {str}:
        return values
    if kinds == {int}:  # such as statuses, of which there are few
        spelt = {value: str(value) for value in set(values)}
        return list(map(spelt.__getitem__, values))
    return ["" if value is None else f"{value}" for value in values]
