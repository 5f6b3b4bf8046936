import contextlib
import json
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowgear.errors import InputError
from lowgear.files.fleet_file import load_fleet
from lowgear.files.tables.dates import Dates
from tests.files.samples import each_saving, refusal, written

START = datetime(2024, 1, 31, 23, 59, 58, 250_000, tzinfo=UTC)
OFFSETS, WORKS = [0.0, 1.5, 4.125], [0.5, 1396.25, 12.0]
CLEAN = "time,work,note\n0,0.5,é\n1.5,1396.25,b\n4.125,12,c\n"


def traces_in(folder, *contents, **keys):
    names = [f"app{number}" for number in range(len(contents))]
    files = [written(folder / f"{n}.csv", c).name for n, c in zip(names, contents, strict=True)]
    fleet = {
        "applications": [
            {"name": name, "trace": {"file": file, "time": "time", "work": "work"} | keys}
            for name, file in zip(names, files, strict=True)
        ],
        "servers": [
            {
                "name": "s",
                "speed": {"min": 1, "max": 2},
                "power": {"base": 1, "coefficient": 1, "exponent": 3},
                "applications": names,
            }
        ],
    }
    loaded = load_fleet(written(folder / "fleet.json", json.dumps(fleet)))
    return [application.traffic for application in loaded.applications]


@pytest.fixture
def read(tmp_path):
    def values(content, **keys):
        [trace] = traces_in(tmp_path, content, **keys)
        return trace.times.tolist(), trace.works.tolist()

    return values


def stamped(spell, start=START):
    rows = zip(OFFSETS, WORKS, strict=True)
    return "time,work\n" + "".join(f'"{spell(start + timedelta(0, t))}",{w}\n' for t, w in rows)


@each_saving
def test_any_saving_gives_the_same_trace(read, save):
    assert read(save(CLEAN)) == (OFFSETS, WORKS)


LAYOUTS = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "quoted decimal commas": 'time,work\n0,"0,5"\n"1,5","1396,25"\n"4,125",12\n',
    "thousands commas": CLEAN.replace("1396.25", '"1,396.25"'),
    "thousands points": "time;work\n0;0,5\n1,5;1.396,25\n4,125;12\n",
    "thousands spaces": "time;work\n0;0,5\n1,5;1\u00a0396,25\n4,125;12\n",
    "title rows": "Requests, by time\nexported;today;by;me\n\n" + CLEAN,
    "a separator line": "sep=,\n" + CLEAN,
    "empty rows": CLEAN.replace("b\n", "b\n,,\n\n") + ",,\n",
    "another case": CLEAN.replace("time,work", " TIME , Work "),
    "spaces": CLEAN.replace(",", ", "),
    "a trailing separator": CLEAN.replace("\n", ",\n"),
    "a line break in a cell": CLEAN.replace(",b", ',"b\n1,2,3"'),
    "a legacy code page": CLEAN.encode("cp1252"),
    "unsorted, with columns swapped": "work,time\n12,4.125\n0.5,0\n1396.25,1.5\n",
}


@pytest.mark.parametrize("content", LAYOUTS.values(), ids=LAYOUTS)
def test_any_layout_gives_the_same_trace(read, content):
    assert read(content) == (OFFSETS, WORKS)


CLOCKS = {
    "ISO": lambda t: t.isoformat(),
    "ISO with Z": lambda t: f"{t:%Y-%m-%dT%H:%M:%S.%f}Z",
    "ISO, seven digits": lambda t: f"{t:%Y-%m-%d %H:%M:%S.%f}0",
    "ISO, basic": lambda t: f"{t:%Y%m%dT%H%M%S.%f}",
    "ISO with a comma": lambda t: f"{t:%Y-%m-%d %H:%M:%S,%f}",
    "a zone that changes": lambda t: t.astimezone(timezone(timedelta(hours=t.second % 7 - 3))),
    "day first": lambda t: f"{t:%d.%m.%Y %H:%M:%S.%f}",
    "month first, twelve hours": lambda t: f"{t.month}/{t.day}/{t:%Y %I:%M:%S.%f %p}",
    "month names": lambda t: f"{t:%a, %d %b %Y %H:%M:%S.%f} GMT",
    "access log": lambda t: f"[{t:%d/%b/%Y:%H:%M:%S.%f %z}]",
    "epoch seconds": lambda t: t.timestamp(),
    "epoch milliseconds": lambda t: round(t.timestamp() * 1e3),
    "epoch microseconds": lambda t: round(t.timestamp() * 1e6),
    "epoch nanoseconds": lambda t: round(t.timestamp() * 1e6) * 1000,
}


@pytest.mark.parametrize("spell", CLOCKS.values(), ids=CLOCKS)
def test_any_clock_gives_exactly_the_same_times(read, spell):
    assert read(stamped(spell)) == (OFFSETS, WORKS)


@given(
    st.lists(st.datetimes(datetime(1971, 1, 1), datetime(2199, 1, 1)), min_size=1, max_size=5),
    st.integers(-12 * 60, 14 * 60),
)
def test_dates_agree_with_python(moments, zone):
    moments = [moment.replace(tzinfo=timezone(timedelta(minutes=zone))) for moment in moments]
    expected = [
        (m - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1) for m in moments
    ]
    assert Dates(None).read([moment.isoformat() for moment in moments]).tolist() == expected


def test_impossible_dates_are_not_read():
    cells = ["2023-02-29 10:00", "2024-13-01 10:00", "2024-01-01 25:00", "2024-01-01", "\0"]
    assert np.isnan(Dates(None).read(cells)).all()


@pytest.mark.parametrize(
    ("content", "key", "choice", "expected"),
    [
        ("time,work\n01/02/2024 00:00,1\n02/02/2024 00:00,2\n", "date_order", "dmy", (86400, 2)),
        ("time;work\n0;1\n1;1.234\n", "decimal", "comma", (1, 1234)),
        ("time;work\n0;1\n1;1,234\n", "decimal", "comma", (1, 1.234)),
        ('time,work\n0,1\n1,"1,234"\n', "decimal", "point", (1, 1234)),
        ("time,work\n0,1\n3600000,2\n", "time_unit", "ms", (3600, 2)),
        ("time,work\n45322.25,1\n45322.5,2\n", "time_unit", "days", (21600, 2)),
    ],
)
def test_an_ambiguity_names_the_key_that_settles_it(read, content, key, choice, expected):
    assert f"'{key}: {choice}'" in refusal(read, content)
    times, works = read(content, **{key: choice})
    assert (times[-1], works[-1]) == expected


def test_a_unit_in_the_header_is_used(read):
    assert read("Time (ms),work\n0,1\n250,1\n", time="time_ms")[0] == [0, 0.25]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("1396.25", "NaN"), "line 3: expected work of 0 or more, but found 'NaN'"),
        (CLEAN.replace("1396.25", "-1"), "line 3: expected work"),
        (CLEAN.replace("1396.25", ""), "line 3: expected work"),
        (CLEAN.replace("1396.25", "1396,25"), "line 3: the row does not have the header's 3 cells"),
        (CLEAN.replace(",b", ',"b'), "line 3: a quote is not closed"),
        ("Title\n\n" + CLEAN + "Total,1408.75,\n", "line 7: expected a number, or a date"),
        (CLEAN.replace("work", "wrok"), "no column 'work'. Did you mean 'wrok'?"),
        (CLEAN.replace("note", "work"), "2 columns are called 'work'"),
        ("time,work\n2024-01-01T10:00Z,1\n2024-01-01T11:00,1\n", "has a time zone and"),
        ("time,work\n" + "2024-01-01 10:00,1\n2024-01-01 10:01,1\n" * 3, "lost their seconds"),
        ("time,work\n1.7E+12,1\n1.7E+12,2\n", "the same time"),
        ("time,work\n", "no request"),
        ("", "empty"),
        ("time,work\n" + "1" * 2**22, "longer than the limit"),
    ],
    ids=lambda value: value[:40],
)
def test_no_bad_row_is_passed_over(read, content, words):
    message = refusal(read, content)
    assert "applications[app0].trace: " in message
    assert words in message


def test_line_numbers_hold_in_a_long_file(read):
    rows = "".join(f"{number / 8},1\n" for number in range(12_000))
    assert len(read("time,work\n" + rows)[0]) == 12_000
    assert "line 12002:" in refusal(read, "time,work\n" + rows + "oops,1\n")


def test_scale_and_period(tmp_path):
    [plain] = traces_in(tmp_path, "time,work\n10,1\n12,2\n14,3\n", scale=0.5)
    [stated] = traces_in(tmp_path, "time,work\n10,1\n12,2\n14,3\n", period="1min")
    assert (plain.works.tolist(), plain.period, stated.period) == ([0.5, 1, 1.5], 6, 60)
    assert "Raise the period" in refusal(lambda: traces_in(tmp_path, CLEAN, period=1))


def test_traces_recorded_together_stay_aligned(tmp_path):
    first, second, apart = traces_in(
        tmp_path,
        stamped(CLOCKS["ISO"]),
        stamped(CLOCKS["epoch milliseconds"], START + timedelta(seconds=2)),
        stamped(CLOCKS["ISO"], START + timedelta(days=1)),
    )
    assert (first.times[0], second.times[0], apart.times[0]) == (0, 2, 0)
    assert first.period == second.period > second.times[-1] > apart.times[-1]


def test_a_period_aligns_traces_that_do_not_overlap(tmp_path):
    early, late = traces_in(tmp_path, "time,work\n5,1\n6,1\n", "time,work\n55,1\n", period=60)
    assert (early.times.tolist(), late.times.tolist(), late.period) == ([0, 1], [50], 60)


@settings(max_examples=300)
@given(st.text('0123456789,;."e-:/T\n\r \0', max_size=30))
def test_no_row_causes_a_crash(tmp_path_factory, rows):
    with contextlib.suppress(InputError):
        [trace] = traces_in(tmp_path_factory.getbasetemp(), "time,work\n1,1\n" + rows)
        assert 0 <= trace.times[0] <= trace.times[-1] < trace.period < np.inf
