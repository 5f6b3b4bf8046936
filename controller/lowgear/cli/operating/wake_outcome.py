"""What `lowgear wake` came to, and how it is shown."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal

import click

from lowgear.cli.output import print_json, say
from lowgear.text import listed, time_span


@dataclass
class Outcome:
    by: Literal["controller", "power file"]
    awake: set[str] = field(default_factory=set)
    waking: set[str] = field(default_factory=set)
    asleep: set[str] = field(default_factory=set)  # only after --for 0
    failed: dict[str, str] = field(default_factory=dict)  # by server, why
    skipped: dict[str, str] = field(default_factory=dict)
    awake_until: str = ""
    unfinished: str = ""  # why the wait ended before the wakes did

    def report(self, as_json: bool, *, were_named: bool) -> None:
        """Print it, and exit with its status."""
        if as_json:
            print_json(
                {
                    "by": self.by,
                    "awake": sorted(self.awake),
                    "waking": sorted(self.waking),
                    "asleep": sorted(self.asleep),
                    "failed": dict(sorted(self.failed.items())),
                    "skipped": dict(sorted(self.skipped.items())),
                    "awake_until": self.awake_until,
                }
            )
        else:
            self._print()
        if self.unfinished:
            say(self.unfinished, stderr=True)
        if self.failed or (were_named and self.skipped):
            raise click.exceptions.Exit(1)
        if self.unfinished:
            raise click.exceptions.Exit(3)

    def _print(self) -> None:
        if self.awake:
            say(f"Awake: {listed(self.awake)}.")
        if self.waking:
            verb = "Waking" if self.by == "controller" else "Told to power on"
            say(f"{verb}: {listed(self.waking)}.")
        if self.asleep:
            them = "it" if len(self.asleep) == 1 else "them"
            say(f"Asleep: {listed(self.asleep)}. Nothing keeps {them} awake.")
        for verb, reasons in (("Left alone", self.skipped), ("Failed to wake", self.failed)):
            servers = defaultdict(list)
            for name, reason in reasons.items():
                servers[reason].append(name)
            for reason, names in sorted(servers.items()):
                say(f"{verb}: {listed(names)}: {reason.removesuffix('.')}.")
        up = self.awake | self.waking
        they, stay, them = ("It", "stays", "it") if len(up) == 1 else ("They", "stay", "them")
        if not up:
            if not (self.skipped or self.failed or self.asleep):
                say("There is no host to wake.")
        elif self.by == "power file":
            say(
                f"{they} may take minutes to boot. "
                f"A running controller may put {them} to sleep again."
            )
        elif self.awake_until:
            say(f"{they} {stay} awake until {self.awake_until}{_from_now(self.awake_until)}.")
        else:
            say(f"{listed(up) if self.asleep else they} may sleep again.")


def _from_now(stamp: str) -> str:
    seconds = (datetime.fromisoformat(stamp) - datetime.now(UTC)).total_seconds()
    rounded = 60 * round(seconds / 60) if seconds > 120 else round(seconds)
    return f", {time_span(rounded)} from now" if rounded > 0 else ""
