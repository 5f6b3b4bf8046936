"""(M2) on generated fleets: the whole command, with the default solver, SciPy and Ipopt."""

import tempfile

from benchmarks.support.results import at_least, report, under
from benchmarks.support.timing import generated_fleet, lowgear


def quickest(*command):
    return min((lowgear(*command) for _ in range(5)), key=lambda run: run.seconds)


def rows(folder, servers, applications=None):
    command = "plan", generated_fleet(folder, servers, applications), "--method", "m2"
    name = f"(M2), {servers:,} servers" + (f", {applications} apps" if applications else "")
    ours, large = quickest(*command), servers > 2000
    peer = (lowgear if large else quickest)(*command, "--solver", "ipopt")
    gap = ours.output["power"] / peer.output["power"] - 1
    yield under(f"{name}: power above Ipopt's", gap, 0.001, "{:.3%}")
    if large:
        yield ours.within(name, 20, 1000)
    else:
        times = peer.seconds / ours.seconds
        yield at_least(f"{name}, {ours.seconds:.2f} s", times, 3, "{:.1f} times as fast as Ipopt")
        # planning/m2/lbfgs.py earns its place only while SciPy's is a third slower.
        times = quickest(*command, "--solver", "scipy").cpu_seconds / ours.cpu_seconds
        yield at_least(f"{name}: with SciPy's L-BFGS", times, 4 / 3, "{:.2f} times the CPU time")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        report([*rows(scratch, 2000), *rows(scratch, 2000, 5), *rows(scratch, 20_000)])
