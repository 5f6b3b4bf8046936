"""What the page of a replay says."""

import html
import re

import numpy as np
import pytest

from lowgear.report.time_charts import time_chart
from tests.report.pages import APPLICATION, SERVER
from tests.report.replays import DAY, START, made_up_page


def words(**changes):
    page = made_up_page(intervals=20, **changes)
    assert not re.search("<script|<img", page)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def test_the_page_gives_each_strategy_and_its_method():
    text = words()
    assert "In simulation, gears keep the objective and save 40%" in text
    assert "Autoscaler 1,100 185 45.0% 1.80 7.5 broken simulated" in text
    assert "Gears 1,200 202 40.0% 0.70 1.5 kept simulated" in text
    assert "Oracle 1,000 168 50.0% - - - formula" in text
    assert f"20 Jan 12:31:30 Waking {SERVER}: load is rising" in text
    assert f"Left out: {SERVER}" in text
    assert f"Lowgear replay of {APPLICATION}: 7 days on 12 hosts" in text


def test_a_narrow_miss_and_a_coarse_method_are_not_hidden():
    text = words(worst_day=1.001, is_fluid=True, warnings=("Too much traffic.",), start=None)
    assert "In a fluid model, gears break the objective on 1 of 7 days" in text
    assert "1.01 1.5 broken fluid model" in text
    assert "Too much traffic." in text
    assert "simulated" not in text
    assert "day 4, 12:00:00" in text


def test_a_miss_in_a_day_or_less_counts_no_days():
    assert "gears break the objective Gears draw" in words(seconds=3 * 3600, worst_day=2)


def test_a_chart_draws_steps_from_zero_and_cuts_off_peaks():
    steps = np.array([0.0, 10, 20, 30, 40]), np.array([1.0, 1, 0, 90])
    chart = time_chart("", None, steps, limit=1, ceiling=9.9)
    assert [(mark.x, mark.y) for mark in chart.line] == [
        *((0, 90), (50, 90), (50, 100), (75, 100), (75, 0), (100, 0))
    ]
    assert (chart.level.y, chart.y_ticks[-1].label) == (90, "10")


@pytest.mark.parametrize(
    ("start", "seconds", "labels", "first"),
    [
        (START, 7 * DAY, ["21 Jan", "23 Jan", "25 Jan", "27 Jan"], 11.5 * 3600),
        (START, DAY, ["18:00", "21 Jan", "06:00", "12:00"], 5.5 * 3600),
        (None, 3600, ["0 min", "15 min", "30 min", "45 min", "60 min"], 0),
    ],
)
def test_ticks_fall_on_round_times(start, seconds, labels, first):
    ticks = time_chart("", start, (np.array([0.0, seconds]), np.ones(1))).x_ticks
    assert [tick.label for tick in ticks] == labels
    assert ticks[0].x == pytest.approx(100 * first / seconds)
