"""How every benchmark ends: a table of what it measured against its target."""

import sys
from dataclasses import dataclass

from lowgear.cli.output import print_table


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    target: str
    met: bool


def report(rows: list[Row]) -> None:
    """Print the rows, and exit with 1 if any missed its target."""
    print_table(
        ["Work", "Measured", "Target", ""],
        [[row.work, row.measured, row.target, "met" if row.met else "MISSED"] for row in rows],
    )
    sys.exit(0 if all(row.met for row in rows) else 1)
