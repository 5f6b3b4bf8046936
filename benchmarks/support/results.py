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


def under(work: str, value: float, limit: float, style: str) -> Row:
    """A figure that must stay below its limit. `style` formats both, as in "{:.1f} s"."""
    return Row(work, style.format(value), f"under {style.format(limit)}", value < limit)


def at_least(work: str, value: float, limit: float, style: str) -> Row:
    return Row(work, style.format(value), f"at least {style.format(limit)}", value >= limit)


def report(rows: list[Row]) -> None:
    """Print the rows, and exit with 1 if any missed its target, or if there are none."""
    print_table(
        ["Work", "Measured", "Target", ""],
        [[row.work, row.measured, row.target, "met" if row.met else "MISSED"] for row in rows],
    )
    sys.exit(0 if rows and all(row.met for row in rows) else 1)
