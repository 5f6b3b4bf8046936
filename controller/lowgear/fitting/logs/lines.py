"""A log's lines, in batches. Unwrapping keeps each line in its place, so its number holds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from lowgear.fleet.model import Floats


@dataclass(frozen=True)
class Stamps:
    """When a wrapping says that each line was written. Few logs need this, so it is read late."""

    cells: list[str]
    read: Callable[[Sequence[str]], Floats]  # to microseconds since 1970, or NaN
    zoned: bool = True


@dataclass(frozen=True)
class Lines:
    first: int  # the number of the first line
    texts: list[str]
    stamps: Stamps | None = None

    def unwrapped(self, texts: list[str], stamps: Stamps | None = None) -> Lines:
        """The inner stamps were taken nearer to the request, and win unless they lose the zone."""
        inner_wins = stamps and (stamps.zoned or not self.stamps)
        return Lines(self.first, texts, stamps if inner_wins else self.stamps)


def numbered(pieces: Iterable[str]) -> Iterator[Lines]:
    first = 1
    for piece in pieces:
        texts = piece.split("\n")[:-1]
        yield Lines(first, texts)
        first += len(texts)
