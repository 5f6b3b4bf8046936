"""A YAML or JSON file as plain data, and errors that point into it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from lowgear.errors import InputError
from lowgear.files import limits
from lowgear.files.decoding import read_text
from lowgear.text import escaped

if TYPE_CHECKING:
    from lowgear.files.documents.yaml_tree import YamlTree

Place = tuple[str | int, ...]  # the keys and indexes that lead to a value


class Problem(Exception):
    """Something wrong at a place in a document. `Document.explaining` adds the file and line."""

    def __init__(self, place: Place, message: str, *, named: Place | None = None) -> None:
        """`named` is the part of the place that the message may spell out, if not all of it."""
        super().__init__(message)
        self.place = place
        self.named = place if named is None else named


@dataclass(frozen=True)
class Document:
    source: str
    data: object
    text: str = ""

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn a Problem into an InputError that names the file, the line and the key."""
        try:
            yield
        except Problem as problem:
            line = self._line_of(problem.place)
            where = f"{self.source}, line {line}" if line else self.source
            parts = where, self._describe(problem.named), str(problem)
            raise InputError(": ".join(part for part in parts if part)) from None

    def _line_of(self, place: Place) -> int | None:
        # Parsing again costs time only when there is an error to report.
        with suppress(InputError):
            return _parse_yaml(self.text, self.source).line_of(place)
        return None

    def _describe(self, place: Place) -> str:
        """Spell a place as `servers[web].speed.min`, with names for indexes where they exist."""
        words, node = "", self.data
        for step in place:
            if isinstance(step, str):
                node = node.get(step) if isinstance(node, dict) else None
                words += f".{_shown(step)}"
            else:
                node = node[step] if isinstance(node, list) and step < len(node) else None
                name = node.get("name") if isinstance(node, dict) else None
                words += f"[{_shown(name) if name and isinstance(name, str) else step}]"
        return words.removeprefix(".")


def _shown(name: str) -> str:
    return escaped(name[: limits.NAME_LENGTH])


def read_document(path: Path, *, private: bool = False) -> Document:
    """The errors of a `private` file quote nothing from it."""
    text = read_text(path)
    try:
        data = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError):
        # JSON is YAML too, so the slower reader also explains what is wrong with bad JSON.
        data = _parse_yaml(text, str(path), private).data
    if data is None:
        raise InputError(f"{path} is empty.")
    return Document(str(path), data, text)


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    entries = dict(pairs)
    if len(entries) < len(pairs):
        raise ValueError("a repeated key")
    return entries


def _parse_yaml(text: str, source: str, private: bool = False) -> YamlTree:
    from lowgear.files.documents.yaml_tree import YamlError, YamlTree

    try:
        return YamlTree(text)
    except YamlError as error:
        cause = error.without_quotes if private else error
        raise InputError(f"{source}, line {error.line}: {cause}") from None
