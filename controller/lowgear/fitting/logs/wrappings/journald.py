"""`journalctl -o json`. Its text output is syslog's."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress

from lowgear.files.tables.numbers import Numbers
from lowgear.fitting.logs.lines import Lines, Stamps
from lowgear.fitting.logs.records import parse_records
from lowgear.fitting.logs.wrappings.wrapping import Fragments, Wrapping

# Without --all, journalctl writes null in place of a long message.
_WITHHELD = "(a message that journalctl withheld)"


def _text(message: object) -> str:
    """A message that is not printable UTF-8 comes as an array of its bytes."""
    if isinstance(message, list):
        with suppress(TypeError, ValueError):
            return bytes(message).decode(errors="replace")
    return message if isinstance(message, str) else _WITHHELD


def _unwrap(batches: Iterable[Lines]) -> Iterator[Lines]:
    fragments, microseconds = Fragments(), Numbers("point", point_is_usual=True).read
    for lines in batches:
        texts, times = list(lines.texts), [""] * len(lines.texts)
        for row, record in enumerate(parse_records([text.lstrip("\x1e") for text in texts])):
            if record and "MESSAGE" in record:
                # Docker's journald driver marks the fragments of a long line.
                stream = str(record.get("CONTAINER_ID")), str(record.get("PRIORITY"))
                is_last = record.get("CONTAINER_PARTIAL_MESSAGE") != "true"
                whole = fragments.add(stream, lines.first + row, _text(record["MESSAGE"]), is_last)
                texts[row] = whole.rstrip("\r\n").replace("\n", " ")
                times[row] = str(record.get("__REALTIME_TIMESTAMP", ""))
        yield lines.unwrapped(texts, Stamps(times, microseconds) if any(times) else None)
    yield from fragments.unfinished()


def _wraps(text: str) -> bool:
    return '"MESSAGE"' in text and "MESSAGE" in (parse_records([text.lstrip("\x1e")])[0] or ())


WRAPPING = Wrapping("journald", _wraps, _unwrap)
