"""The limit on open files. Each connection takes one, and so does each cpufreq policy."""

from __future__ import annotations

import resource
import sys
from contextlib import suppress

_WANTED = (1 << 20, 1 << 16, 10_240)  # macOS refuses more than the last, whatever it reports


def file_limit() -> int:
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if soft == resource.RLIM_INFINITY else soft


def raise_file_limit() -> None:
    """Raise the soft limit, often 1,024 or 256, as far as this process may. It is never lowered."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    for wanted in _WANTED:
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        with suppress(OSError, ValueError):
            if limit > file_limit():
                resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
            return
