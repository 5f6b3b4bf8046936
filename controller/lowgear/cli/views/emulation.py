"""What `lowgear emulate` prints."""

from __future__ import annotations

import shlex
import shutil
import sys
import time
from collections.abc import Mapping
from pathlib import Path

from lowgear.cli.output import figure, print_table, say
from lowgear.emulation.launch import Emulation
from lowgear.emulation.result import ObservedLateness, Result, ServerResult
from lowgear.emulation.testbed import Progress
from lowgear.files.policy_file import save_policy
from lowgear.planning.baselines import full_speed, least_requests_at
from lowgear.text import percent

TICKER_SECONDS = 2.0
LATE_COLUMNS = (">Late", ">allowed")


def print_result(result: Result) -> None:
    print_table(
        ["Server", ">Requests", ">planned", ">Speed", ">planned", ">Busy", *LATE_COLUMNS, ">Power"],
        [_server_row(name, server) for name, server in result.servers.items()],
    )
    say()
    print_applications(result.applications)
    say()
    say(f"Requests: {result.requests:,}, {result.failed:,} failed, {result.violation:.1%} late.")
    say(f"Power: {figure(result.power)} emulated, {figure(result.planned_power)} planned.")
    if any(map(_over, (*result.servers.values(), *result.applications.values()))):
        say("Some late shares are above their objective. In a short run that can be chance:")
        say("`lowgear simulate` judges a policy on millions of requests.")


def print_applications(applications: Mapping[str, ObservedLateness]) -> None:
    print_table(
        ["Application", ">Requests", ">Mean latency", *LATE_COLUMNS],
        [
            [name, f"{app.requests:,}", figure_or_dash(app.mean_response), *late_and_allowed(app)]
            for name, app in applications.items()
        ],
    )


def _server_row(name: str, server: ServerResult) -> list[str]:
    return [
        name,
        f"{server.requests:,}",
        f"{server.planned_requests:,.0f}",
        figure_or_dash(server.speed),
        figure_or_dash(server.planned_speed),
        "asleep" if server.asleep == 1 else f"{server.utilisation:.0%}",
        *late_and_allowed(server),
        figure_or_dash(server.power),
    ]


def _over(lateness: ObservedLateness) -> bool:
    return lateness.allowed is not None and lateness.violation > lateness.allowed


def late_and_allowed(lateness: ObservedLateness) -> list[str]:
    late = f"{lateness.violation:.1%}" if lateness.requests else "-"
    return [late, "-" if lateness.allowed is None else percent(lateness.allowed)]


def figure_or_dash(value: float | None) -> str:
    return "-" if value is None else figure(value)


def invite(emulation: Emulation) -> None:
    """Print commands that work as they stand, with a second policy to push."""
    other = emulation.topology.folder / "full-speed.json"
    # Of the same balancing, since a running HAProxy cannot change its own.
    flat_out = full_speed if emulation.fleet.balancing == "random" else least_requests_at
    save_policy(flat_out(emulation.fleet), other)
    more = "`push` also takes your own policy, or the fleet file."
    _suggest(emulation, [["status"], ["push", str(other)], ["rollback"]], more)


def invite_under_gears(emulation: Emulation) -> None:
    commands = [["status"], ["history", "--shifts"], ["wake", "--all"], ["savings"]]
    _suggest(emulation, commands, "The rates repeat.")


def _suggest(emulation: Emulation, commands: list[list[str]], more: str) -> None:
    lines = [f"The emulation is running, with its logs in {emulation.topology.folder}."]
    lines += ["In another terminal, try:", ""]
    for command in commands:
        words = [*_own_command(), *command, "--controller", emulation.topology.address]
        lines.append(f"  {shlex.join(words)}")
    lines += ["", f"{more} Ctrl-C ends the run.", ""]
    say("\n".join(lines), stderr=True)


def _own_command() -> list[str]:
    script = Path(sys.executable).with_name("lowgear")
    if shutil.which("lowgear") == str(script):
        return ["lowgear"]
    return [str(script)] if script.exists() else [sys.executable, "-m", "lowgear.cli"]


class Ticker:
    """Prints a line every few seconds, so that the effect of a push can be seen."""

    def __init__(self) -> None:
        self._last: Progress | None = None
        self._last_at = 0.0

    def show(self, progress: Progress) -> None:
        if self._last and time.monotonic() - self._last_at < TICKER_SECONDS:
            return
        if self._last:
            count = progress.count.since(self._last.count)
            power = (progress.energy - self._last.energy) / (progress.time - self._last.time)
            say(
                f"{count.requests:6,} requests {count.failed:4,} failed {count.violation:6.1%} late"
                f"   mean latency {figure_or_dash(count.mean_response):8} power {figure(power)}",
                stderr=True,
            )
        self._last, self._last_at = progress, time.monotonic()
