"""Kubernetes' container logs: a time, the stream, and F for a line's end or P for a part."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.wrappings.wrapping import Fragments, Wrapping, dated

_LINE = re.compile(r"(\d{4}-[^ ]++) (stdout|stderr) ([FP])(?::[^ ]*+|)(?: |$)(.*)")


def _unwrap(batches: Iterable[Lines]) -> Iterator[Lines]:
    fragments = Fragments()
    for lines in batches:
        texts, times = list(lines.texts), [""] * len(lines.texts)
        for row, match in enumerate(map(_LINE.match, lines.texts)):
            if match:
                times[row], stream, tag, text = match.groups()
                texts[row] = fragments.add(stream, lines.first + row, text, tag == "F")
        yield lines.unwrapped(texts, dated(times))
    yield from fragments.unfinished()


WRAPPING = Wrapping("CRI", lambda text: bool(_LINE.match(text)), _unwrap)
