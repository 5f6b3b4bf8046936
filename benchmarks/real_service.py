"""The model against real gunicorn behind real HAProxy, by the commands that an operator runs.

It needs Linux, HAProxy, and two CPUs with nothing else to do. See docs/internals/real-service.md.
"""

import argparse
import json
import math
import os
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.support.live_site import GHZ, STATUS_SECONDS, LiveSite
from benchmarks.support.results import report, under
from benchmarks.support.timing import lowgear
from lowgear.cli.output import print_table
from lowgear.simulation.statistics import late_shares

MEAN_SECONDS, SCV, THRESHOLD = 0.01, 2, 0.1
BATCHES = 20
SIMULATED_REQUESTS = 2_000_000
LOGS = {
    "HAProxy's log": ["haproxy.log"],
    "gunicorn's log": ["gunicorn.log"],
    "gunicorn's log, CPU time": ["gunicorn.log", "--duration", "cpu", "--duration-unit", "s"],
}
SAME_REQUESTS = ["requests.csv", "--traffic", "trace"]


@dataclass(frozen=True)
class Case:
    workers: int
    rate: int

    def __str__(self):
        return f"{self.workers}w-{self.rate}rps"


CASES = [Case(1, 44), Case(1, 66), Case(32, 44), Case(32, 66)]


def write_fleet(folder, applications, workers):
    server = {"name": "s1", "speed": {"min": GHZ, "max": GHZ}, "applications": ["web"]}
    server["power"] = {"base": 40, "coefficient": 3, "exponent": 3}
    fleet = {
        "slo": {"threshold": THRESHOLD, "violation": 0.4},  # lax, so that Lowgear only watches
        "applications": applications,
        "servers": [server | ({"workers": workers} if workers else {})],
        "balancers": [{"name": "lb"}],
    }
    (path := folder / "fleet.json").write_text(json.dumps(fleet))
    return path


def measure(case, folder, seconds, *, shared):
    chance, sigma = np.random.default_rng(case.rate), math.sqrt(math.log1p(SCV))
    times = np.sort(chance.uniform(0, seconds, round(case.rate * seconds)))
    sizes = MEAN_SECONDS * chance.lognormal(-(sigma**2) / 2, sigma, len(times))
    application = {
        "name": "web",
        "interarrival": {"distribution": "exponential", "mean": 1 / case.rate},
        "work": {"distribution": "lognormal", "mean": MEAN_SECONDS * GHZ, "scv": SCV},
    }
    with LiveSite(folder, shared=shared) as site:
        fleet = write_fleet(folder, [application], case.workers)
        site.start(fleet, case.workers, window=seconds - 2 * STATUS_SECONDS)
        seen = site.measure(times.tolist(), sizes.tolist())
    (folder / "seen.json").write_text(json.dumps(seen))


def predict(folder, source, workers, *, work=None):
    """`fit`, then `simulate`. With `work`, the fit is scaled to that mean."""
    log, *options = source
    command = ["fit", folder / log, *options, "--speed", GHZ, "--name", "web"]
    command += ["-o", folder / "applications.yaml"]
    fit = lowgear(*command).output
    if work:
        fit = lowgear(*command, "--scale", work / fit["traffic"]["web"]["mean_work"]).output
    fleet = write_fleet(folder, fit["applications"], workers)
    # Whole passes of a trace
    requests = SIMULATED_REQUESTS // fit["requests"] * fit["requests"]
    result = lowgear("simulate", fleet, folder / "policy.json", "--requests", requests).output
    server = result["servers"]["s1"]
    interval = None if "trace" in fit["applications"][0] else server["interval"]
    return Share(server["violation"], interval), fit["traffic"]["web"]["mean_work"]


@dataclass(frozen=True)
class Share:
    value: float
    interval: tuple | None = None

    def __str__(self):
        interval = " ({:.1%} to {:.1%})".format(*self.interval) if self.interval else ""
        return f"{self.value:.1%}{interval}"


def clients_share(latencies):
    batches = np.array_split(latencies >= THRESHOLD, BATCHES)
    late, done = (np.array([[float(f(batch)) for batch in batches]]) for f in (np.sum, len))
    shares = late_shares(late, done)
    low, high = shares.lower(0.975), shares.upper(0.975)
    return Share(shares.value[0], (low[0], high[0]))


def milliseconds(gigacycles):
    return f"{gigacycles / GHZ * 1000:.2f} ms"


def judge(case, folder):
    """The case's column of the table, and its rows of targets."""
    seen = json.loads((folder / "seen.json").read_text())
    times, latencies, handler = np.array(seen["requests"]).T
    rows = np.column_stack([times, handler])
    np.savetxt(
        folder / "requests.csv", rows, "%.6f", ",", header="start_time,cpu_seconds", comments=""
    )
    clients, status, cpu = clients_share(latencies), seen["status"], seen["cpu_seconds"]
    observed, work = status["latency"]["late_share"], status["work"]
    own_work = cpu["gunicorn"] / len(times) * GHZ
    until_status = np.mean(latencies[: status["latency"]["requests"]] >= THRESHOLD)
    column = {
        "Requests": f"{len(times):,}",
        "Load": f"{cpu['gunicorn'] / times[-1]:.0%}",
        "Other work on the core": f"{(cpu['core'] - cpu['gunicorn']) / times[-1]:.1%}",
        "Stolen from the core": f"{cpu['stolen'] / times[-1]:.1%}",
        "Work: the handler's": milliseconds(handler.mean() * GHZ),
        "Work: gunicorn's": milliseconds(own_work),
        "Work: status": milliseconds(work),
        "Late: clients": clients,
        "Late: clients, until status ran": Share(until_status),
        "Late: status": Share(observed),
        "Late: service's own timing": Share(seen["late_in_service"]),
    }
    for name, source in LOGS.items():
        column[name], fitted = predict(folder, source, case.workers)
        column[f"{name}: work"] = milliseconds(fitted)
        column[f"{name}: corrected"], _ = predict(folder, source, case.workers, work=work)
    column["Same requests, no workers"], _ = predict(folder, SAME_REQUESTS, None)
    column["Same requests"], _ = predict(folder, SAME_REQUESTS, case.workers)
    corrected, _ = predict(folder, SAME_REQUESTS, case.workers, work=work)
    column["Same requests, corrected"] = corrected
    targets = [
        under(
            f"{case}: late, status against clients", abs(observed - until_status), 0.01, "{:.2%}"
        ),
        under(f"{case}: work, status against gunicorn's", abs(work / own_work - 1), 0.05, "{:.1%}"),
    ]
    return column, targets


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="of traffic in each case")
    parser.add_argument("--keep", type=Path, help="a folder for the logs; its cases are not re-run")
    parser.add_argument(
        "--shared",
        action="store_true",
        help="on a busy machine: show the agent gunicorn's CPU time in place of /proc/stat",
    )
    options = parser.parse_args()
    if sys.platform != "linux" or not shutil.which("haproxy") or os.cpu_count() < 2:
        sys.exit("This benchmark needs Linux, HAProxy and two CPUs.")
    with tempfile.TemporaryDirectory() as scratch:
        folders = {case: (options.keep or Path(scratch)).resolve() / str(case) for case in CASES}
        for case, folder in folders.items():
            if not (folder / "seen.json").exists():
                folder.mkdir(parents=True, exist_ok=True)
                measure(case, folder, options.seconds, shared=options.shared)
        columns, targets = zip(*(judge(*item) for item in folders.items()), strict=True)
    table = [[name, *(str(column[name]) for column in columns)] for name in columns[0]]
    print_table(["", *map(str, CASES)], table)
    report([row for rows in targets for row in rows])


if __name__ == "__main__":
    main()
