"""Times without a zone: find it from a wrapping's stamps, or say where its lack may mislead."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from lowgear.fleet.model import Floats

_MINUTE = 60e6
_STEP = 15 * _MINUTE  # every zone is a multiple of this from UTC
_FARTHEST = 14 * 60 * _MINUTE
_ABOUT_AN_HOUR = (50 * _MINUTE, 70 * _MINUTE)
_ALIKE = 10 * _MINUTE
_FEW_LINES = 20


class ZoneFinder:
    """Compares each line's local time with the instant at which its wrapping saw it.

    The wrapping's own offset would not do: a container often keeps another zone than its host.
    """

    def __init__(self) -> None:
        self.offset: float | None = None  # the latest, in microseconds ahead of UTC

    def to_utc(self, local: Floats, seen: Floats) -> Floats:
        offsets = np.rint((local - seen) / _STEP) * _STEP
        sure = (abs(local - seen - offsets) < 2 * _MINUTE) & (abs(offsets) <= _FARTHEST)
        if 2 * sure.sum() <= len(sure):  # these lines were wrapped long after they were written
            return local - (self.offset or 0)
        # A line that came late takes the offset of the one before it.
        latest_sure = np.maximum.accumulate(np.where(sure, np.arange(len(sure)), sure.argmax()))
        self.offset = float(offsets[latest_sure[-1]])
        return local - offsets[latest_sure]


def zone_warnings(zoned: Mapping[str, Floats], local: Mapping[str, Floats]) -> Iterator[str]:
    """Each mapping gives the stamps of some files, in the order of their lines."""
    for file, stamps in local.items():
        if direction := _clock_change(stamps):
            yield (
                f"{file} has no time zone, and its clock jumps {direction} by about an hour. If "
                "summer time began or ended there, the rates are wrong: fit one side of the jump."
            )
    if zoned and local:
        apart = abs(_span(zoned) - _span(local)).max()
        if apart > _ALIKE:
            yield (
                f"{next(iter(local))} has no time zone and was read as UTC, but "
                f"{next(iter(zoned))} has one, and their spans differ by {apart / _MINUTE:,.0f} "
                "minutes. If they cover the same time, the rates are too low: log both with a zone."
            )


def _span(files: Mapping[str, Floats]) -> Floats:
    ends = np.array([(stamps.min(), stamps.max()) for stamps in files.values()])
    return np.array([ends.min(), ends.max()])


def _clock_change(stamps: Floats) -> str | None:
    steps = np.diff(stamps)
    jumps = steps[abs(steps) > _ABOUT_AN_HOUR[0]]
    # Requests that span the change make a few jumps. Shuffled or sparse lines make many.
    if 0 < len(jumps) <= len(stamps) / _FEW_LINES and abs(jumps).max() < _ABOUT_AN_HOUR[1]:
        return "back" if jumps[0] < 0 else "forward"
    return None
