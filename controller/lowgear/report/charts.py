"""Lay out line charts. Positions are percentages, so a chart fits any width and its text
keeps its size.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from lowgear.report.content import ReportContent, Tail
from lowgear.report.figures import number, seconds
from lowgear.text import percent

_DECADES_BELOW_LIMIT = 1
_MOST_TICKS = 5


@dataclass(frozen=True)
class Mark:
    x: float  # from the left
    y: float  # from the top
    label: str = ""


@dataclass(frozen=True)
class Chart:
    description: str
    x_ticks: list[Mark]
    y_ticks: list[Mark]
    line: list[Mark]
    focus: Mark | None = None  # the one point that the reader should find
    level: Mark | None = None  # a dashed line across the chart
    rival: list[Mark] | None = None  # a second line, to compare with


def tail_chart(tail: Tail) -> Chart:
    """The share of requests that take at least each time, on a log scale."""
    decades = math.ceil(-math.log10(tail.allowed) - 1e-9) + _DECADES_BELOW_LIMIT
    longest = tail.curve[-1][0]

    def mark(time: float, share: float, label: str = "") -> Mark:
        depth = -math.log10(share) if share else decades + 1  # off the chart, where it is clipped
        return Mark(100 * time / longest, 100 * depth / decades, label)

    powers = range(0, decades + 1, math.ceil((decades + 1) / _MOST_TICKS))
    return Chart(
        description=f"{percent(tail.late)} of requests take {seconds(tail.threshold)} or longer",
        x_ticks=[mark(0, 1, "0"), *(mark(t, 1, seconds(t)) for t in (tail.threshold, longest))],
        y_ticks=[mark(0, 10.0**-power, percent(10.0**-power)) for power in powers],
        line=[mark(0, 1), *(mark(time, share) for time, share in tail.curve)],
        focus=mark(tail.threshold, tail.allowed, "objective"),
    )


def power_chart(content: ReportContent) -> Chart:
    """Power against the log of the threshold. Power starts at 0, so a small saving looks small."""
    planned = [(a.multiple, a.power) for a in content.alternatives if a.power is not None]
    highest = max([content.power, *(watts for _, watts in planned)])
    in_sight = content.full_speed_power < 2 * highest  # or else it would flatten the curve
    highest = max(highest, content.full_speed_power) if in_sight else highest
    step, steps = axis_above(highest)
    first, last = content.alternatives[0].multiple, content.alternatives[-1].multiple

    def mark(multiple: float, watts: float, label: str = "") -> Mark:
        x = 100 * math.log(multiple / first, last / first)
        return Mark(x, 100 * (1 - watts / (steps * step)), label)

    ticks = [a.multiple for a in content.alternatives]
    return Chart(
        description="Power against the latency threshold; the table below has the figures",
        x_ticks=[mark(multiple, 0, threshold_label(content, multiple)) for multiple in ticks],
        y_ticks=[mark(first, k * step, number(k * step)) for k in range(steps + 1)],
        line=[mark(multiple, watts) for multiple, watts in planned],
        focus=mark(1, content.power, "this policy"),
        level=mark(last, content.full_speed_power, "full speed") if in_sight else None,
    )


def threshold_label(content: ReportContent, multiple: float) -> str:
    """The time itself if every objective has the same threshold, and otherwise the multiple."""
    thresholds = {tail.threshold for tail in content.tails}
    return seconds(thresholds.pop() * multiple) if len(thresholds) == 1 else f"{multiple:g}×"


def axis_above(highest: float, least_step: float = 0) -> tuple[float, int]:
    """A round step, and how many of them lead from 0 to beyond `highest`."""
    step = _round_step(max(highest / _MOST_TICKS, least_step) or 1)
    return step, math.floor(highest / step) + 1


def _round_step(least: float) -> float:
    scale = 10.0 ** math.floor(math.log10(least))
    return next(scale * factor for factor in (1, 2, 5, 10) if scale * factor >= least)
