"""The log of the controller and of the agent: one line on standard error for each decision."""

from __future__ import annotations

import logging
import os
import time


def escaped(text: str) -> str:
    """Spell out control characters, so that others' text cannot forge a line or drive a screen."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class _OneLineFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return escaped(super().formatMessage(record))


def log_to_stderr(package: str, *, utc: bool = False) -> None:
    """Show the INFO lines of `package`, and everyone's warnings.

    With `utc` each line starts with an ISO 8601 time. Otherwise it starts with the local time,
    except under systemd, whose journal adds its own.
    """
    stamp = "" if "JOURNAL_STREAM" in os.environ and not utc else "%(asctime)s "
    formatter = _OneLineFormatter(stamp + "%(levelname)s %(message)s")
    if utc:
        formatter.converter = time.gmtime
        formatter.default_time_format = "%Y-%m-%dT%H:%M:%S"
        formatter.default_msec_format = "%s.%03dZ"
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(handlers=[handler])
    logging.getLogger(package).setLevel(logging.INFO)
