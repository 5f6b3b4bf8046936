"""python -m tests.control.faultsim: run many schedules, on every core."""

import sys
import time
from concurrent.futures import ProcessPoolExecutor

import click

from tests.control.faultsim.schedules import FIRST_GEARED, report


@click.command()
@click.option("--schedules", default=1000, show_default=True)
@click.option("--first-seed", default=0, show_default=True)
@click.option("--gears", is_flag=True, help="With gears in force, and hosts that sleep.")
@click.option("--processes", type=int, help="[default: one for each core]")
def main(schedules, first_seed, gears, processes):
    first_seed += FIRST_GEARED * gears
    began, failed = time.monotonic(), 0
    with ProcessPoolExecutor(processes) as pool:
        seeds = range(first_seed, first_seed + schedules)
        for failure in filter(None, pool.map(report, seeds, chunksize=20)):
            failed += 1
            print(failure, flush=True)
    print(f"{schedules} schedules took {time.monotonic() - began:.0f} s")
    print(f"{schedules - failed} passed, {failed} failed")
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()
