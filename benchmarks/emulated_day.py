"""Six of taurus.yaml's hosts on a day of real demand, through a real HAProxy, against `replay`.

usage: python -m benchmarks.emulated_day [FLAG]...

It needs fleets/ and data/demand/ in the folder that LOWGEAR_SHARED names. The day is the first of
the series llm, at a quarter of its rates. Flags, such as --spare 0, go to both commands.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.gears import CASES, read_rates
from benchmarks.support.results import Row, at_least, report
from benchmarks.support.timing import lowgear
from lowgear import load_fleet

HOSTS, DAY = 6, 86_400
MOST_ERROR, LEAST_SAVING = 0.05, 0.2


def write_slice(folder):
    """The same load on each host as the whole fleet has."""
    whole_file, series = CASES["llm"].files
    whole = load_fleet(whole_file)
    share, (web,) = HOSTS / len(whole.servers), whole.applications
    text = whole_file.read_text().replace(f"count: {len(whole.servers)}", f"count: {HOSTS}")
    fleet, day = folder / "six.yaml", folder / "day.csv"
    fleet.write_text(text.replace(f"mean: {1 / web.rate:g}", f"mean: {1 / web.rate / share:g}"))
    sliced = load_fleet(fleet)
    assert (len(sliced.servers), round(sliced.applications[0].rate / web.rate, 9)) == (HOSTS, share)
    edges, rates = read_rates(series)
    rows = zip(edges[edges < DAY], share * rates["web"], strict=False)
    day.write_text("time,web\n" + "".join(f"{time:.0f},{rate:.3f}\n" for time, rate in rows))
    return fleet, day


def rows(fleet, day, flags):
    seen = lowgear("emulate", fleet, "--gears", "--rates", day, "--router=haproxy", *flags).output
    replayed = lowgear("replay", fleet, "--rates", day, *flags, "--compress", seen["compression"])
    power, expected = seen["power"], replayed.output["gears"]["power"]
    wakes, error = sum(host["wakes"] for host in seen["servers"].values()), power / expected - 1
    print(f"{wakes} wakes; the clock waited {seen['waiting']:.1%}", file=sys.stderr)
    failed = f"{seen['failed']} of {seen['requests']:,}"
    return [
        Row("Failed requests", failed, "none", not seen["failed"]),
        Row("Late share, over its limit", f"{seen['worst']:.2f}", "at most 1", seen["worst"] <= 1),
        Row(
            f"Power, emulated / replayed, compressed {seen['compression']:g} times",
            f"{power:,.0f} / {expected:,.0f} W, {error:+.1%}",
            f"within {MOST_ERROR:.0%}",
            abs(error) <= MOST_ERROR,
        ),
        at_least("Saving against full speed, emulated", seen["saving"], LEAST_SAVING, "{:.1%}"),
    ]


if __name__ == "__main__":
    if absent := [path for path in CASES["llm"].files if not path.exists()]:
        sys.exit(f"There is no {absent[0]}. Set LOWGEAR_SHARED to the folder with the public data.")
    with tempfile.TemporaryDirectory() as scratch:
        report(rows(*write_slice(Path(scratch)), sys.argv[1:]))
