"""An application's own log times more than requests: its queries, jobs and start-up too."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from lowgear.files.tables.timestamps import split_unit
from lowgear.fitting.logs.outcomes import METHODS, STATUSES, Omission, Screen
from lowgear.text import quoted

Keys = tuple[str, ...]
_MARKS = (METHODS, ("path", "uri", "url", "requesturi", "requestpath"), STATUSES)


def requests_among(shapes: Collection[Keys]) -> tuple[list[Keys], list[Screen]]:
    """The shapes of line that are requests, and a screen against the rest.

    One of a method, a path and a status may belong to anything, but two make a request.
    """
    marked = {keys: marks for keys in shapes if (marks := _marks(keys))}
    requests = [keys for keys, marks in marked.items() if len(marks) > 1]
    for mark in marked[requests[0]] if requests else ():
        if all(mark in keys for keys in requests):
            other = Omission("unreadable", f"no {quoted(mark)}, as a request would have")
            return [keys for keys in shapes if mark in keys], [Screen(mark, {"": other}.get)]
    return list(shapes), []


def _marks(keys: Sequence[str]) -> list[str]:
    by_stem = {split_unit(key.rpartition(".")[2])[0]: key for key in keys}
    found = (next((by_stem[name] for name in names if name in by_stem), None) for names in _MARKS)
    return list(filter(None, found))
