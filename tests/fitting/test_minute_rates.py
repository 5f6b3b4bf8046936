"""`lowgear fit --rates` writes what `load_rates` reads."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from tests.files.rates.rate_samples import EPOCH, load, table
from tests.fitting.samples import run


def fit_rates(seconds, *options):
    """Every fourth request is of `api`."""
    rows = [(f"{EPOCH + s:.3f}", 0.5, "web" if i % 4 else "api") for i, s in enumerate(seconds)]
    Path("log").write_text(table("time,work,site", rows))
    return run("log", "--work", "work", "--by", "site", "--rates", "rates.csv", *options)


def rates_written():
    return load(Path(), Path("rates.csv").read_text(), ("web", "api"))


def test_each_minute_has_its_rate_though_the_log_covers_only_part_of_it():
    seconds = [*np.arange(30, 60, 0.25), *np.arange(60, 120, 0.125), *np.arange(120, 150, 0.25)]
    for _ in range(2):  # an earlier file of rates may be replaced
        assert fit_rates(seconds, "-o", "applications.yaml").exit_code == 0
    rates = rates_written()
    assert (rates.start, rates.notes) == (datetime.fromtimestamp(EPOCH, UTC), ())
    assert rates.edges.tolist() == [0, 60, 120, 180]
    assert rates.by_application["web"] == pytest.approx([3, 6, 3], rel=0.01)
    assert rates.by_application["api"] == pytest.approx([1, 2, 1], rel=0.01)


def test_a_short_silence_is_zero_and_a_long_one_is_a_gap():
    result = fit_rates([60 * minute + s for minute in (0, 2, 3, 30) for s in range(60)])
    assert "silent for 26 minutes" in result.stderr
    rates = rates_written()
    assert rates.edges[:-1].tolist() == [0, 60, 120, 180, 1800]
    assert rates.by_application["api"].tolist() == [0.25, 0, 0.25, 0.25, 0.25]


@pytest.mark.parametrize(
    ("seconds", "options", "words"),
    [
        (50, (), "at least two minutes"),
        (200, ("--rates", "log"), "would destroy an input"),
        (200, ("--rates", "other.log"), "would be lost"),
        (200, ("-o", "rates.csv"), "different files"),
    ],
)
def test_a_refusal_changes_nothing(seconds, options, words):
    Path("other.log").write_text("time,work\n1,2\n3,4\n")
    result = fit_rates(range(seconds), *options)
    assert result.exit_code
    assert words in result.stderr
    assert sorted(path.name for path in Path().iterdir()) == ["log", "other.log"]
    assert Path("other.log").read_text() == "time,work\n1,2\n3,4\n"
