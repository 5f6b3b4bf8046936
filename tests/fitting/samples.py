"""Logs of a known load, in each format, and `lowgear fit` to read them."""

import json
from datetime import UTC, datetime

import numpy as np
from click.testing import CliRunner

from lowgear.cli.main import main

RATE, MEAN_SECONDS, SPEED = 50, 0.04, 2.0
EPOCH = 1_773_489_600


def known_load(count=3000):
    """Each request's start, duration and path. Both times are whole milliseconds."""
    rng = np.random.default_rng(1)
    starts = EPOCH + rng.exponential(1 / RATE, count).cumsum().round(3)
    durations = (MEAN_SECONDS * rng.lognormal(-0.125, 0.5, count)).round(3)
    paths = rng.choice(["/api/users?id=1", "/api/v2/x", "/apiary", "/img/a.png"], count)
    return list(zip(starts.tolist(), durations.tolist(), paths.tolist(), strict=True))


def at(seconds):
    return datetime.fromtimestamp(round(seconds, 3), UTC)


def csv_line(start, duration, path):
    return f"{at(start):%Y-%m-%dT%H:%M:%S.%f}Z,{round(duration * 1000)},{path}\n"


def json_line(start, duration, path):
    record = {
        "ts": round(start * 1000),
        "http": {"path": path},
        "durationUs": round(duration * 1e6),
    }
    return json.dumps(record) + "\n"


def nginx_line(start, duration, path, tail="{duration:.3f} {end:.3f}"):
    end = start + duration
    return (
        f'2001:db8::1 - - [{at(end):%d/%b/%Y:%H:%M:%S %z}] "GET {path} HTTP/1.1" 200 612 "-" '
        f'"Mozilla/5.0 (X11; \\"rv\\" 1.000)" {tail.format(duration=duration, end=end)}\n'
    )


def haproxy_line(start, duration, path):
    took, date = round(duration * 1000), f"{at(start):%d/%b/%Y:%H:%M:%S.%f}"[:-3]
    return (
        f"Mar 14 12:00:00 lb haproxy[811]: 192.0.2.1:41022 [{date}] web~ pool/s1 "
        f"7/30/1/{took}/{took + 90} 200 612 - - ---- 9/9/4/2/0 0/0 {{example.org}} "
        f'"GET https://example.org{path} HTTP/2.0"\n'
    )


def log_of(line, requests=None):
    header = "Timestamp,Duration (ms),Path\n" if line is csv_line else ""
    return header + "".join(line(*request) for request in requests or known_load())


def run(*arguments):
    return CliRunner().invoke(main, ["fit", *map(str, arguments)], catch_exceptions=False)


def fitted(*arguments):
    result = run(*arguments, "--speed", SPEED, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)
