"""Decide which application each request belongs to."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from lowgear.files import limits
from lowgear.files.decoding import UNDECODED
from lowgear.files.tables.csv_table import ColumnError
from lowgear.files.tables.numbers import factorize
from lowgear.fitting.options import FitOptions
from lowgear.fleet.model import Ints
from lowgear.text import escaped, quoted

MOST_APPLICATIONS = 1000
_BLANKS = ("", "-")


class Grouping:
    """Numbers applications in the order in which they appear."""

    def __init__(self, options: FitOptions) -> None:
        self.numbers: dict[str, int] = {}
        splits = options.by or options.prefixes
        self._rest = options.name or ("other" if splits else "app")
        self._owners = {prefix.rstrip("/"): name for name, prefix in options.prefixes}
        longest_first = "|".join(map(re.escape, sorted(self._owners, key=len, reverse=True)))
        # A cell may be a path, a URL or a whole request line. /api does not take /apiary.
        prefix = rf"(?:[A-Z]++ |)(?:\w++://[^/ \n]*+|)({longest_first})(?=[/?# \n])"
        self._prefix_of_line = re.compile(rf"(?:{prefix}|).*\n")

    def number_of_rest(self) -> int:
        return self._number(self._rest)

    def numbers_of(self, cells: Sequence[str]) -> Ints:
        distinct, codes = factorize(self._prefixes(cells) if self._owners else cells)
        if self._owners:
            distinct = [self._owners.get(prefix, self._rest) for prefix in distinct]
        return np.array([self._number(self._name(cell)) for cell in distinct], np.int64)[codes]

    def _prefixes(self, cells: Sequence[str]) -> list[str]:
        """Each cell's prefix, or "". One search of them all is far quicker than one for each."""
        text = "\n".join([*cells, ""])
        if text.count("\n") != len(cells):
            text = "".join(cell.replace("\n", " ") + "\n" for cell in cells)
        return self._prefix_of_line.findall(text)

    def _name(self, cell: str) -> str:
        """The cell as a name that a fleet file accepts."""
        if UNDECODED in cell:
            raise ColumnError(f"{quoted(cell)} is in a legacy code page. Save the log as UTF-8.")
        name = escaped(unicodedata.normalize("NFC", cell.strip()))
        return self._rest if name in _BLANKS else name[: limits.NAME_LENGTH].rstrip()

    def _number(self, name: str) -> int:
        number = self.numbers.setdefault(name, len(self.numbers))
        if number >= MOST_APPLICATIONS:
            raise ColumnError(
                f"--by gives more than {MOST_APPLICATIONS:,} applications. Choose a column with "
                "fewer values, or group paths with --prefix."
            )
        return number
