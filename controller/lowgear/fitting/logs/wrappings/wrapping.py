"""What a wrapping is, and the parts that several share."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from lowgear.files.tables.dates import Dates, has_zone
from lowgear.fitting.logs.lines import Lines, Stamps
from lowgear.fleet.model import Floats

ISO_TIME = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[.,]?\d*+(?:Z|[-+]\d\d:?\d\d| UTC|)"
_TO_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
# No format reads this, so it is counted as skipped. The fragment itself might be misread.
_UNFINISHED = "(a line whose end is missing)"


@dataclass(frozen=True)
class Wrapping:
    name: str
    wraps: Callable[[str], bool]
    # Gives one line for each line. Those that are not wrapped pass through.
    unwrap: Callable[[Iterable[Lines]], Iterator[Lines]]


def read_dates(cells: Sequence[str]) -> Floats:
    return Dates(None, zones_may_mix=True).read(cells)


def dated(cells: list[str]) -> Stamps | None:
    example = next(filter(None, cells), None)
    return Stamps(cells, read_dates, has_zone(example)) if example else None


def prefix(
    name: str, pattern: str, stamps: Callable[[list[str]], Stamps | None] = dated
) -> Wrapping:
    """A wrapping that starts each line. The pattern's one group is its stamp, and may be empty."""
    match = re.compile(pattern, re.ASCII).match

    def unwrap(batches: Iterable[Lines]) -> Iterator[Lines]:
        for lines in batches:
            first = match(lines.texts[0])
            if first and _start_alike(lines.texts, first.end()):
                (start, stop), end = first.span(1), first.end()
                texts, cells = [t[end:] for t in lines.texts], [t[start:stop] for t in lines.texts]
            else:
                found = list(map(match, lines.texts))
                texts = [t[m.end() :] if m else t for m, t in zip(found, lines.texts, strict=True)]
                cells = [m[1] if m else "" for m in found]
            yield lines.unwrapped(texts, stamps(cells))

    return Wrapping(name, lambda text: bool(match(text)), unwrap)


def _start_alike(texts: Sequence[str], length: int) -> bool:
    """Whether the starts differ only in digits. That is far quicker to tell than to match each."""
    starts = "".join([text[:length] for text in texts]).encode().translate(_TO_ZEROS)
    return starts == texts[0][:length].encode().translate(_TO_ZEROS) * len(texts)


class Fragments:
    """Joins long lines that a container runtime cut up. The fragments of streams may alternate."""

    def __init__(self) -> None:
        self._pending: dict[Hashable, tuple[int, list[str]]] = {}

    def add(self, stream: Hashable, number: int, text: str, is_last: bool) -> str:
        """The whole line if this ends it, and otherwise a blank one."""
        if not is_last:
            self._pending.setdefault(stream, (number, []))[1].append(text)
            return ""
        return "".join([*self._pending.pop(stream)[1], text]) if stream in self._pending else text

    def unfinished(self) -> Iterator[Lines]:
        return (Lines(number, [_UNFINISHED]) for number, _ in self._pending.values())
