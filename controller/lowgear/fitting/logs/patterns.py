"""Lines that a regular expression takes apart.

Only single characters may be repeated possessively. Python before 3.11.5, which Debian 12 has,
matches wrongly where a group is.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from operator import itemgetter

from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.log import Blocks, block_of

_UP_TO_A_QUOTE = '[^"]*+'
# Up to a quote that is not escaped. Excluding one character is far quicker than excluding two.
IN_QUOTES = r'[^"]*+(?:(?<=\\)(?<!\\\\)"[^"]*+)*(?:(?<!\\)|(?<=\\\\))'
_COLUMN = re.compile(r"\(\?P<(\w+)>")


class PatternRows:
    """The parts make up one pattern, whose named groups are the columns."""

    point_is_usual = True

    def __init__(self, parts: Sequence[str], description: str) -> None:
        self._parts = parts
        self._description = description
        self._whole = re.compile("".join(parts))
        self.columns = list(self._whole.groupindex)

    def found_in(self, sample: Iterable[str]) -> bool:
        return any(map(self._whole.match, sample))

    def blocks(self, batches: Iterable[Lines], wanted: Sequence[str]) -> Blocks:
        pattern = self._pattern_for(wanted)
        groups = [itemgetter(re.compile(pattern).groupindex[name]) for name in wanted]
        for lines in batches:
            matches = match_all(pattern, lines.texts)
            found = list(filter(None, matches))
            columns = [list(map(group, found)) for group in groups]
            yield block_of(lines, matches, columns, f"not in {self._description}"), lines

    def _pattern_for(self, wanted: Sequence[str]) -> str:
        # What follows the last wanted column cannot matter, and is the likeliest to vary.
        last = max(n for n, part in enumerate(self._parts) if {*_COLUMN.findall(part)} & {*wanted})
        pattern = "".join(self._parts[: last + 1])
        return _COLUMN.sub(lambda group: group[0] if group[1] in wanted else "(?:", pattern)


def match_all(pattern: str, texts: Sequence[str]) -> list[re.Match[str] | None]:
    if IN_QUOTES in pattern and "\\" not in "".join(texts):
        pattern = pattern.replace(IN_QUOTES, _UP_TO_A_QUOTE)  # the same here, and quicker
    return list(map(re.compile(pattern, re.ASCII).match, texts))
