"""(M2) on generated fleets: the whole command, with the default solver, SciPy and Ipopt."""

import tempfile

from benchmarks.support.results import Row, report
from benchmarks.support.timing import generated_fleet, lowgear

BEST_KNOWN = {(2000, None): 3_700_657, (2000, 5): 3_365_170, (20_000, None): 36_542_933}


def quickest(*command):
    return min((lowgear(*command) for _ in range(5)), key=lambda run: run.seconds)


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for (servers, applications), best in BEST_KNOWN.items():
            command = "plan", generated_fleet(folder, servers, applications), "--method", "m2"
            ours = quickest(*command)
            gap = ours.output["power"] / best - 1
            name = f"(M2), {servers:,} servers" + (f", {applications} apps" if applications else "")
            rows.append(Row(f"{name}: against the best known", f"{gap:+.3%}", "0.2%", gap <= 0.002))
            if servers > 2000:
                quick = ours.seconds < 20 and ours.megabytes < 1000
                rows.append(Row(name, str(ours), "20 s, 1 GB", quick))
                continue
            # planning/m2/lbfgs.py earns its place only while SciPy's is a third slower.
            times = quickest(*command, "--solver", "scipy").cpu_seconds / ours.cpu_seconds
            measured = f"{times:.1f} times the CPU time"
            rows.append(Row(f"{name}: with SciPy's L-BFGS", measured, "1.33 times", times >= 4 / 3))
            peer = quickest(*command, "--solver", "ipopt")
            times = peer.seconds / ours.seconds
            measured = f"{ours.seconds:.2f} s, {times:.1f} times as fast as Ipopt"
            rows.append(Row(name, measured, "3 times", times >= 3))
    report(rows)


if __name__ == "__main__":
    main()
