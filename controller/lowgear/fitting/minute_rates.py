"""Each application's requests a second, by the minute, as `lowgear replay` reads them."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lowgear.errors import InputError
from lowgear.files.rates.series import TimeBase, as_date, moment
from lowgear.files.tables.timestamps import is_epoch
from lowgear.fitting.fit import Fit
from lowgear.fleet.model import Floats
from lowgear.text import counted

_MINUTE = 60e6
_MOST_MINUTES = 366 * 24 * 60
_LEAST_COVERED = 0.25  # of the first and the last minute; less would give a rough rate
_LONG_SILENCE = 10  # minutes
_BUSY = 20  # requests in a minute, after which a long silence is no chance
_OUR_START = re.compile(rb"time,.*\n(?:(?:[-\d]+T\d\d:\d\d:00Z?|-?\d*0)(?:,[\d.e+-]+)+\n){2}")


def check_replaceable(path: Path) -> None:
    """`--rates *.log` would take the first log for the output."""
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        with path.open("rb") as file:
            start = file.read(2**20)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    if not _OUR_START.match(start):
        raise InputError(
            f"{path} holds other things than rates, which would be lost. Use a new file."
        )


def as_csv(fit: Fit) -> tuple[str, list[str]]:
    """The table, and warnings."""
    first = min(application.times[0] for application in fit.applications)
    last = max(application.times[-1] for application in fit.applications)
    if last - first > _MOST_MINUTES * _MINUTE:
        raise InputError("The logs span over a year, too long for --rates. Check their times.")
    edges = np.arange(first // _MINUTE, last // _MINUTE + 2) * _MINUTE
    counts = np.array([np.diff(np.searchsorted(a.times, edges)) for a in fit.applications]).T
    # The logs go on for about one mean gap after their last request.
    covered = np.diff(np.clip(edges, first, max(last, first + fit.period * 1e6)))
    missing = _missing(counts.sum(axis=1))
    kept = (covered >= _LEAST_COVERED * _MINUTE) & ~missing
    if kept.sum() < 2:
        raise InputError("--rates needs logs of at least two minutes. Give longer logs.")
    zoned = all(source.zoned for source in fit.sources)
    base: TimeBase = "elapsed" if not is_epoch(first) else "utc" if zoned else "local"
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["time", *(application.name for application in fit.applications)])
    for row in np.flatnonzero(kept).tolist():
        rates = counts[row] / covered[row] * 1e6
        table.writerow([_spelt(edges[row] / 1e6, base), *(f"{rate:.6g}" for rate in rates)])
    if not missing.any():
        return text.getvalue(), []
    return text.getvalue(), [
        f"The logs fall silent for {counted(int(missing.sum()), 'minute')} in all, first at "
        f"{moment(edges[missing.argmax()] / 1e6, base)}. A log may be missing, so the rates have a "
        "gap there, and not zeros. If there really was no traffic, add a row of zeros."
    ]


def _missing(requests: Floats) -> NDArray[np.bool_]:
    """The minutes of each long silence that follows a busy time."""
    missing = np.zeros(len(requests), np.bool_)
    heard = np.flatnonzero(requests)
    for index in np.flatnonzero(np.diff(heard) > _LONG_SILENCE).tolist():
        before, after = heard[index], heard[index + 1]
        if requests[max(0, before - 1) : before + 1].max() >= _BUSY:
            missing[before + 1 : after] = True
            # The last minute would hold through the gap, so it must not be a part of one.
            if before and requests[before] < requests[before - 1] / 2:
                missing[before] = True
    return missing


def _spelt(time: float, base: TimeBase) -> str:
    date = as_date(time, base)
    return f"{date:%Y-%m-%dT%H:%M:%S}{'Z' if base == 'utc' else ''}" if date else f"{time:.0f}"
