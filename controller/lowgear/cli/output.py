"""Results go to standard output; errors and progress go to standard error."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from rich.console import Console

MOST_ROWS = 40


def _reserve_stdout(_context: click.Context, _option: click.Parameter, as_json: bool) -> bool:
    """From here on, what C libraries and child processes print goes to standard error.

    HiGHS prints debug lines that no option silences. C may hold them in its buffer until the
    process ends, so this is never undone.
    """
    if as_json and sys.stderr and sys.stdout and sys.stdout is sys.__stdout__:
        sys.stdout = os.fdopen(os.dup(1), "w", encoding="utf-8")
        os.dup2(2, 1)
    return as_json


json_option = click.option(
    "--json",
    "as_json",
    is_flag=True,
    callback=_reserve_stdout,
    help="Write only JSON to standard output.",
)


def printable(text: str) -> str:
    """Spell out control characters, so that users' text cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def console(*, stderr: bool = False) -> Console:
    """A console on which brackets and colons in users' text are never markup."""
    from rich.console import Console

    plain = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not plain.is_terminal:
        plain.width = 200  # a pipe has no width, and 80 columns would fold its tables
    return plain


def figure(value: float) -> str:
    """About four digits, and never an exponent for a large value."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def say(text: str = "", *, stderr: bool = False) -> None:
    click.echo(printable(text), err=stderr)


def warn(text: str) -> None:
    click.echo(f"Warning: {printable(text)}", err=True)


def print_json(document: object) -> None:
    click.echo(json.dumps(document, indent=2, allow_nan=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print rows of text. A header that starts with `>` aligns its column to the right."""
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        right = header.startswith(">")
        table.add_column(header.lstrip(">"), justify="right" if right else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    console().print(table)


def print_long_table(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print as much of a table as anyone would read."""
    print_table(headers, rows[:MOST_ROWS])
    if len(rows) > MOST_ROWS:
        say(f"... and {len(rows) - MOST_ROWS:,} more rows, which --json gives.")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield a function that takes a stage's name and the share of the whole job that is done.

    Without a terminal it prints one line for each stage.
    """
    if not sys.stderr.isatty():
        yield _stage_printer()
        return
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    stderr = console(stderr=True)
    with Progress(*columns, console=stderr, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda stage, done: bar.update(task, description=printable(stage), completed=done)


def _stage_printer() -> Callable[[str, float], None]:
    printed = set()

    def advance(stage: str, done: float) -> None:
        if stage not in printed:  # a planner goes back and forth between its stages
            say(stage, stderr=True)
        printed.add(stage)

    return advance
