"""Print twenty minutes of a made-up nginx access log, for the tutorial."""

import random
from datetime import UTC, datetime

START = datetime(2026, 3, 14, 12, tzinfo=UTC).timestamp()
SECONDS = 1200


def requests(rng, path, rate_at, mean_seconds):
    """Yield each request's end, path and duration."""
    now = 0.0
    while (now := now + rng.expovariate(rate_at(now))) < SECONDS:
        duration = mean_seconds * rng.lognormvariate(-0.125, 0.5)
        yield START + now + duration, f"{path}/{rng.randrange(10_000)}", duration


rng = random.Random(1)
steady = requests(rng, "/api/items", lambda now: 20, 0.02)
bursty = requests(rng, "/search", lambda now: 9 if now % 120 < 20 else 2, 0.08)
for end, path, duration in sorted([*steady, *bursty]):
    print(
        f"192.0.2.{rng.randrange(1, 255)} - - [{datetime.fromtimestamp(end, UTC):%d/%b/%Y:%T %z}] "
        f'"GET {path} HTTP/1.1" 200 612 "-" "curl/8.5.0" {duration:.3f} {end:.3f}'
    )
