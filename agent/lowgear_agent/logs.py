"""One line on standard error for each decision."""

from __future__ import annotations

import logging
import os


def printable(text: str) -> str:
    """Spell out control characters, so that others' text cannot forge a line or drive a screen."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def log_to_stderr() -> None:
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # the journal has its own
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine(stamp + "%(levelname)s %(message)s"))
    logging.basicConfig(handlers=[handler])
    logging.getLogger("lowgear_agent").setLevel(logging.INFO)
