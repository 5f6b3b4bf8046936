"""What every format of rates is read into."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from lowgear.fleet.model import Floats

# Times count from 1970 in UTC, from 1970 on a clock of no known zone, or from any start.
TimeBase = Literal["utc", "local", "elapsed"]

QUERY = "sum by (application) (rate(http_requests_total[2m]))"


class RatesProblem(Exception):
    """A cause and its fix, at a place such as "line 7". `load_rates` adds the file."""

    def __init__(self, message: str, place: str = "") -> None:
        super().__init__(message)
        self.place = place


@dataclass(frozen=True)
class Legend:
    """What a column or a series is called."""

    text: str
    labels: Mapping[str, str]
    metric: str = ""


@dataclass(frozen=True, eq=False)
class Series:
    legend: Legend
    times: Floats  # in seconds, ascending, and no two alike
    values: Floats  # NaN where there is none


@dataclass(frozen=True)
class RecordedSeries:
    by_application: Mapping[str, Sequence[Series]]
    base: TimeBase


def as_date(time: float, base: TimeBase) -> datetime | None:
    if base == "elapsed":
        return None
    return datetime(1970, 1, 1, tzinfo=UTC if base == "utc" else None) + timedelta(seconds=time)


def moment(time: float, base: TimeBase) -> str:
    """A time, for a message."""
    date = as_date(time, base)
    return f"{date:%Y-%m-%d %H:%M:%S %Z}".rstrip() if date else f"{time:.15g} s"
