"""Numbers in the cells of a table, however the writer's country spells them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Literal, TypeVar

import numpy as np

from lowgear.fleet.model import Floats, Ints
from lowgear.text import quoted

DecimalMark = Literal["point", "comma"]
T = TypeVar("T")

_SAMPLE = 2000
_GROUP_SPACES = " '\u2019\u00a0\u202f"
_THOUSANDS: dict[DecimalMark, str] = {"point": "," + _GROUP_SPACES, "comma": "." + _GROUP_SPACES}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{_THOUSANDS[mark]}]\d{{3}})+|\d*)"
        rf"(?:[{'.' if mark == 'point' else ','}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark in _THOUSANDS
}
_TO_PLAIN = {mark: str.maketrans(",", ".", _THOUSANDS[mark]) for mark in _THOUSANDS}


class Ambiguity(Exception):
    """Cells that can be read in two ways. The user settles it by giving `setting` a choice."""

    def __init__(self, doubt: str, setting: str, choices: Sequence[str]) -> None:
        super().__init__(doubt)
        self.setting = setting
        self.choices = choices


class Numbers:
    """Reads the numbers of one file, which all have the same decimal mark."""

    def __init__(self, mark: DecimalMark | None, *, point_is_usual: bool) -> None:
        self._mark = mark
        self._point_is_usual = point_is_usual

    def learn(self, columns: Iterable[Sequence[str]]) -> None:
        """Settle the decimal mark from the first cells that have one."""
        if self._mark:
            return
        marked = (cells for cells in columns if _has_mark("".join(cells)))
        samples = (islice(filter(_has_mark, cells), _SAMPLE) for cells in marked)
        readings = {cell: _marks_that_fit(cell) for cell in chain.from_iterable(samples)}
        votes = Counter(marks[0] for marks in readings.values() if len(marks) == 1)
        doubtful = [cell for cell, marks in readings.items() if len(marks) == 2]
        if votes:
            self._mark = votes.most_common(1)[0][0]
        elif doubtful and self._point_is_usual and not any("," in cell for cell in doubtful):
            self._mark = "point"
        elif doubtful:
            doubt = f"the mark in {quoted(doubtful[0])} may set off decimals or thousands"
            raise Ambiguity(doubt, "decimal", ("point", "comma"))

    def read(self, cells: Sequence[str]) -> Floats:
        """One number for each cell; NaN where it holds none."""
        if self._mark != "comma":
            with suppress(ValueError):
                return np.fromiter(map(float, cells), np.float64, len(cells))
        return np.array([self.read_one(cell) for cell in cells], dtype=np.float64)

    def read_one(self, cell: str) -> float:
        mark = self._mark or "point"
        try:
            if mark == "comma" and "." not in cell:
                return float(cell.replace(",", "."))
            if mark == "point":
                return float(cell)
        except ValueError:
            pass
        return _grouped(cell, mark)


def _has_mark(text: str) -> bool:
    return "." in text or "," in text


def _grouped(cell: str, mark: DecimalMark) -> float:
    with suppress(ValueError):
        if _SPELLINGS[mark].fullmatch(cell.strip()):
            return float(cell.translate(_TO_PLAIN[mark]))
    return math.nan


def _marks_that_fit(cell: str) -> list[DecimalMark]:
    return [mark for mark in _SPELLINGS if not math.isnan(_grouped(cell, mark))]


def factorize(values: Sequence[T]) -> tuple[list[T], Ints]:
    """The distinct values, and each value's index among them."""
    indexes = {value: index for index, value in enumerate(dict.fromkeys(values))}
    return list(indexes), np.fromiter(map(indexes.__getitem__, values), np.int64, len(values))
