"""Docker's json-file driver: `{"log": "...\\n", "stream": "stdout", "time": "..."}`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.records import Record, parse_records
from lowgear.fitting.logs.wrappings.wrapping import Fragments, Wrapping, dated


def _message(record: Record | None) -> str | None:
    message = record.get("log") if record else None
    return message if isinstance(message, str) else None


def _unwrap(batches: Iterable[Lines]) -> Iterator[Lines]:
    fragments, keeps_newlines = Fragments(), False
    for lines in batches:
        records = parse_records(lines.texts)
        messages = list(map(_message, records))
        # A fragment lacks the newline, but some shippers strip it from every line.
        keeps_newlines = keeps_newlines or any(m.endswith("\n") for m in messages if m)
        texts, times = list(lines.texts), [""] * len(records)
        for row, (record, message) in enumerate(zip(records, messages, strict=True)):
            if record and message is not None:
                is_last = message.endswith("\n") or not keeps_newlines
                stream = str(record.get("stream"))
                whole = fragments.add(stream, lines.first + row, message, is_last)
                texts[row] = whole.rstrip("\r\n").replace("\n", " ")
                times[row] = str(record.get("time", ""))
        yield lines.unwrapped(texts, dated(times))
    yield from fragments.unfinished()


def _wraps(text: str) -> bool:
    return '"log"' in text and _message(parse_records([text])[0]) is not None


WRAPPING = Wrapping("Docker", _wraps, _unwrap)
