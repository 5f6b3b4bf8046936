"""`lowgear fit` on ten million lines of each log format: time, memory and growth.

usage: python -m benchmarks.fit_logs [LINES [FORMAT...]]

It needs 3 GB of temporary disk space. `fit` splits the requests by path and writes a trace of
them all, which is its slowest path.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.support.results import Row, report, under
from benchmarks.support.timing import Timed, lowgear

RATE = 2000
AGENT = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"
# Each line takes: the time of day, milliseconds, the path's two parts, the duration in ms.
LINES = {
    "CSV": lambda clock, ms, app, item, took: f"2026-03-14T{clock}.{ms:03}Z,{took},/{app}/{item}\n",
    "JSON Lines": lambda clock, ms, app, item, took: (
        f'{{"time":"2026-03-14T{clock}.{ms:03}Z","status":200,"method":"GET",'
        f'"path":"/{app}/{item}","duration_ms":{took}}}\n'
    ),
    "nginx": lambda clock, ms, app, item, took: (
        f'192.0.2.{item % 250} - - [14/Mar/2026:{clock} +0000] "GET /{app}/{item} HTTP/1.1" 200 '
        f'612 "-" "{AGENT}" {took / 1000:.3f}\n'
    ),
    "HAProxy": lambda clock, ms, app, item, took: (
        f"Mar 14 {clock} lb haproxy[811]: 192.0.2.{item % 250}:41022 [14/Mar/2026:{clock}.{ms:03}] "
        f"web pool/s1 0/0/1/{took}/{took + 1} 200 612 - - ---- 9/9/4/2/0 0/0 "
        f'"GET /{app}/{item} HTTP/1.1"\n'
    ),
    "Envoy": lambda clock, ms, app, item, took: (
        f'[2026-03-14T{clock}.{ms:03}Z] "GET /{app}/{item} HTTP/1.1" 200 - 0 612 {took} {took} '
        f'"192.0.2.{item % 250}" "{AGENT}" "{item:032x}" "example.org" "192.0.2.251:8080"\n'
    ),
    "Caddy": lambda clock, ms, app, item, took: (
        f'{{"level":"info","ts":"2026-03-14T{clock}.{ms:03}Z","logger":"http.log.access",'
        f'"msg":"handled request","request":{{"method":"GET","uri":"/{app}/{item}",'
        f'"headers":{{"User-Agent":["{AGENT}"]}}}},"duration":{took / 1000},"status":200}}\n'
    ),
    "logfmt": lambda clock, ms, app, item, took: (
        f'time=2026-03-14T{clock}.{ms:03}Z level=info method=GET path="/{app}/{item}" status=200 '
        f"duration={took}ms\n"
    ),
    "nginx in CRI": lambda clock, ms, *request: (
        f"2026-03-14T{clock}.{ms:03}000123Z stdout F {LINES['nginx'](clock, ms, *request)}"
    ),
}


def write_log(path: Path, kind: str, lines: int) -> None:
    rng, line = np.random.default_rng(1), LINES[kind]
    now, batch = 0.0, lines // 100
    with path.open("w") as log:
        log.write("time,duration_ms,path\n" if kind == "CSV" else "")
        for number in range(100):
            times = now + rng.exponential(1 / RATE / (1 + np.sin(number / 8) / 2), batch).cumsum()
            now = times[-1]
            clocks = {
                second: time.strftime("%H:%M:%S", time.gmtime(second))
                for second in range(int(times[0]), int(now) + 1)
            }
            log.writelines(
                map(
                    line,
                    map(clocks.get, times.astype(int).tolist()),
                    (times % 1 * 1000).astype(int).tolist(),
                    rng.choice(["api", "render"], batch, p=[0.9, 0.1]).tolist(),
                    rng.integers(10**6, size=batch).tolist(),
                    np.ceil(rng.lognormal(3, 0.8, batch)).astype(int).tolist(),
                )
            )


def measure(kind: str, lines: int) -> Timed:
    with tempfile.TemporaryDirectory() as folder:
        log, output = Path(folder, "log"), Path(folder, "applications.yaml")
        write_log(log, kind, lines)
        options = "--speed=2.4", "--prefix=/api", "--prefix=/render", "--traffic=trace"
        run = lowgear("fit", log, *options, "-o", output)
    assert run.output["requests"] == lines
    return run


def rows_for(kind: str, lines: int) -> list[Row]:
    short, full = measure(kind, lines // 4), measure(kind, lines)
    growth = full.seconds / short.seconds
    return [
        full.within(f"fit, {lines:,} lines of {kind}", 60, 1000),
        under("The same, against a quarter of the lines", growth, 5, "{:.1f} times the time"),
    ]


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
    report([row for kind in sys.argv[2:] or LINES for row in rows_for(kind, count)])
