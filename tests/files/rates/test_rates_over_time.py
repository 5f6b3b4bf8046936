"""Gaps, repeats and changes of the clock."""

import random
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowgear.errors import InputError
from tests.files.rates.rate_samples import EPOCH, answer, as_lists, load, refusal, table

BOTH = ("web", "api")
CHANGES = [
    ("Europe/Berlin", datetime(2025, 3, 30, 1, tzinfo=UTC), "forward"),
    ("Europe/Berlin", datetime(2025, 10, 26, 1, tzinfo=UTC), "back"),
    ("America/New_York", datetime(2024, 3, 10, 7, tzinfo=UTC), "forward"),
    ("America/Santiago", datetime(2024, 4, 7, 3, tzinfo=UTC), "back"),  # at midnight
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("rates")


@pytest.mark.parametrize("null", ["", "null", "undefined", "NaN", "+Inf"])
def test_a_missing_rate_is_the_last_one_and_never_a_later_one(folder, null):
    rows = [(0, null, 1), (60, 10, 2), (120, null, 3), (180, 30, null), (600, 40, 5)]
    rates = load(folder, table("time,web,api", rows), BOTH)
    assert as_lists(rates) == (
        [0, 60, 120, 540, 960],
        {"web": [10, 10, 30, 40], "api": [2, 3, 3, 5]},
    )
    start, gap, web, api = rates.notes
    assert "no value before 60 s" in start
    assert "1 longer gap, of up to 7 minutes (after 180 s)" in gap
    assert "'web' has no value in 1 row (60 s in all), the first at 120 s" in web
    assert api.startswith("'api' has no value in 1 row")


def around(zone, change, step, spelling):
    instants = [change + timedelta(seconds=s) for s in range(-3 * 3600, 3 * 3600, step)]
    times = [f"{instant.astimezone(ZoneInfo(zone)):{spelling}}" for instant in instants]
    return [(time, 100 + index % 7) for index, time in enumerate(times)]


@pytest.mark.parametrize(("zone", "change", "way"), CHANGES)
@pytest.mark.parametrize("step", [300, 3600])
@pytest.mark.parametrize("offset", ["", "%z"])
def test_daylight_saving_moves_no_row(folder, zone, change, way, step, offset):
    rows = around(zone, change, step, f"%F %T{offset}")
    expected = list(range(0, 6 * 3600 + 1, step)), {"web": [rate for _, rate in rows]}
    for ordered in (rows, rows[::-1]):
        rates = load(folder, table("Time,web", ordered))
        assert as_lists(rates) == expected
        assert any(f"goes {way} an hour" in note for note in rates.notes) == (not offset)


def test_an_hour_that_no_zone_skips_is_a_gap(folder):
    times = ["01:58", "01:59", "03:00", "03:01"]
    rates = load(folder, table("time,web", [(f"2025-06-11 {time}", 5) for time in times]))
    assert rates.edges.tolist() == [0, 60, 3720, 3780, 3840]


def test_a_repeated_hour_that_was_sorted_is_refused(folder):
    rows = sorted(around(*CHANGES[1][:2], 300, "%F %T"))
    assert "If daylight saving ended then" in refusal(folder, table("time,web", rows))


@pytest.mark.parametrize(
    ("a", "b", "total"),
    [
        ([10, 11, 12, 13], [20, None, "NaN", 23], [30, 31, 32, 36]),  # a gap
        ([10, None, 12], [20, None, 22], [30, 30, 34]),  # in both
        ([10, 10, None, None], [None, None, 11, 12], [10, 10, 11, 12]),  # replaced
        ([10, 10, None, None], [10, 10, 19, 21], [20, 20, 19, 21]),  # scaled in
        ([10] + [None] * 62, [5] * 63, [15] * 61 + [5] * 2),  # gone, with its traffic
    ],
)
def test_instances_are_neither_lost_nor_counted_twice(folder, a, b, total):
    content = answer(({"app": "web", "pod": "a"}, a), ({"app": "web", "pod": "b"}, b))
    rates = load(folder, content)
    minutes = np.searchsorted(rates.edges, 60 * np.arange(len(total)), side="right") - 1
    assert rates.by_application["web"][minutes].tolist() == total


def test_instances_need_not_share_their_times(folder):
    rows = [(30 * i, "web", "ab"[i % 2], [10, 20][i % 2]) for i in range(10)]
    rates = load(folder, table("time,app,host,rate", rows))
    assert rates.by_application["web"][3:].tolist() == [30] * 7


RATE = st.none() | st.integers(1, 5000)
ROWS = st.lists(
    st.tuples(st.sampled_from([15, 60, 60, 61, 4000]), RATE, RATE, RATE), min_size=2, max_size=12
).map(lambda rows: [(60, 7, 8, 9), *rows])


def timed(rows):
    times = EPOCH + np.cumsum([row[0] for row in rows])
    return [
        (time, *(rate or "" for rate in row[1:])) for time, row in zip(times, rows, strict=True)
    ]


@settings(max_examples=30)
@given(ROWS, st.integers(2, 12))
def test_no_rate_depends_on_a_later_row_and_no_gap_is_zero(folder, rows, cut):
    header = 'time,"{app: web, pod: a}","{app: web, pod: b}",api'
    whole, early = (load(folder, table(header, timed(r)), BOTH) for r in (rows, rows[:cut]))
    count = len(early.edges) - 1
    assert early.edges[:count].tolist() == whole.edges[:count].tolist()
    for name in BOTH:
        assert early.by_application[name].tolist() == whole.by_application[name][:count].tolist()
        assert whole.by_application[name].min() > 0


@settings(max_examples=30)
@given(ROWS, st.integers(0, 99))
def test_order_and_repeats_change_nothing(folder, rows, seed):
    rows, header = timed(rows), "time,web,api,other"
    mixed = random.Random(seed).sample(rows + rows[::3], len(rows + rows[::3]))
    tidy, untidy = (as_lists(load(folder, table(header, r), BOTH)) for r in (rows, mixed))
    assert tidy == untidy


SOUND = [
    table("Time,web", [(f"2025-10-26 02:{m}:00", f"1.{m}K req/s") for m in (20, 40, 10, 30)]),
    table("time,app,rate", [(EPOCH + 60 * i, "web", i % 3) for i in range(4)]),
    answer(({"app": "web", "pod": "a"}, [3, 2, 1]), ({"app": "web", "pod": "b"}, [1, None, 2])),
]
SCRAPS = ["", ",", '"', "\n", "-", "9" * 20, "e400", "nan", "[]", "{}", "null", "\0", "Z", "0"]


@pytest.mark.parametrize("sound", SOUND, ids=["grafana", "rows", "prometheus"])
def test_a_damaged_file_gives_sound_rates_or_a_message(folder, sound):
    chance, read = random.Random(1), 0
    for _ in range(80):
        at = chance.randrange(len(sound))
        damaged = sound[:at] + chance.choice(SCRAPS) + sound[at + chance.randrange(4) :]
        with suppress(InputError):
            rates = load(folder, damaged)
            values, read = rates.by_application["web"], read + 1
            assert rates.edges[0] == 0
            assert (np.diff(rates.edges) > 0).all()
            assert len(values) == len(rates.edges) - 1
            assert (np.isfinite(values) & (values >= 0)).all()
    assert 0 < read < 80
