"""What the operator tells `lowgear fit`. None leaves an option to be found from the log."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from lowgear.files.tables.dates import DateOrder
from lowgear.files.tables.numbers import DecimalMark
from lowgear.files.tables.timestamps import TimeUnit

Stamp = Literal["start", "end"]


@dataclass(frozen=True)
class FitOptions:
    speed: float | None = None  # GHz, at which the logged durations were run
    time: str | None = None
    duration: str | None = None
    work: str | None = None
    scale: float = 1.0
    stamp: Stamp | None = None
    by: str | None = None
    prefixes: tuple[tuple[str, str], ...] = ()  # an application's name, and a path prefix
    name: str | None = None  # of the application that takes every request left over
    log_format: str | None = None
    time_unit: TimeUnit | None = None
    duration_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    traffic: Literal["auto", "distribution", "trace"] = "auto"
    keep_repeats: bool = False
