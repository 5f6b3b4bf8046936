"""Options and arguments that several commands share."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, cast

import click

from lowgear.errors import InputError
from lowgear.files.documents import units
from lowgear.text import quoted

if TYPE_CHECKING:
    from lowgear.fleet.model import Balancing, Fleet

    _FloatType = click.ParamType[float]
else:
    _FloatType = click.ParamType  # it takes no type argument before click 8.4

Command = Callable[..., None]


class Amount(_FloatType):
    """A number with an optional unit, written as in a fleet file."""

    def __init__(self, name: str, parse: Callable[[object], float], *, zero: bool) -> None:
        self.name = name
        self._parse = parse
        self._zero = zero

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            number = self._parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)
        if number < 0 or (number == 0 and not self._zero):
            self.fail(f"must be {'0 or more' if self._zero else 'above 0'}.", param, ctx)
        return number


_LONG_TIME = units.Quantity(
    "a time such as 30min, 2h, 7d or 1w",
    {"s": "1", "min": "60", "h": "3600", "d": "86400", "w": "604800"},
)


def parse_long_time(value: object) -> float:
    """In seconds. A bare 30 could mean minutes or days, and 30m minutes or months."""
    advice = f"Write {_LONG_TIME.description}."
    try:
        seconds = _LONG_TIME.parse(value)
    except ValueError:
        if minutes := re.fullmatch(r"(\d{1,9}) ?m", str(value)):
            advice = f"For minutes, write {minutes[1]}min. Other units are h, d and w."
        raise ValueError(f"cannot read {quoted(value)} as a time. {advice}") from None
    if seconds and not str(value).strip()[-1].isalpha():
        raise ValueError(f"{quoted(value)} has no unit. {advice}")
    return seconds


def check_named_or_all(servers: Sequence[str], everyone: bool, verb: str) -> None:
    if bool(servers) == everyone:
        both = ", but not both" if everyone else ""
        raise click.UsageError(f"Name the servers to {verb}, or give --all{both}.")


PAPER_FLEET = Path(__file__).parents[1] / "emulation" / "paper.yaml"
SHARE = Amount("share", units.SHARE.parse, zero=True)
DURATION = Amount("seconds", units.DURATION.parse, zero=True)
LONG_TIME = Amount("time", parse_long_time, zero=True)
SPEED = Amount("ghz", units.SPEED.parse, zero=False)
FACTOR = Amount("factor", units.NUMBER.parse, zero=False)
THRESHOLD = Amount("seconds", units.DURATION.parse, zero=False)
VIOLATION = Amount("share", units.parse_violation, zero=False)


def read_fleet(path: Path, threshold: float | None = None, violation: float | None = None) -> Fleet:
    """Load a fleet, with --threshold and --violation in its top-level objective."""
    from lowgear.files.fleet_file import load_fleet
    from lowgear.fleet.model import Objective

    fleet = load_fleet(path)
    if threshold is None and violation is None:
        return fleet
    if fleet.slo:
        threshold, violation = threshold or fleet.slo.threshold, violation or fleet.slo.violation
    if threshold is None or violation is None:
        raise InputError(
            f"{path} has no top-level 'slo', so give both --threshold and --violation."
        )
    return replace(fleet, slo=Objective(threshold, violation))


class PlanningFlags(TypedDict):
    """Each is None unless it was typed, so that the fleet file's `planning` can stand in."""

    ladder: bool | None
    smooth: bool | None
    headroom: float | None


@dataclass(frozen=True)
class FleetFlags:
    """The flags that replace values of the fleet file."""

    threshold: float | None
    violation: float | None
    planning: PlanningFlags
    balancing: Balancing | None = None

    def read(self, path: Path) -> Fleet:
        fleet = read_fleet(path, self.threshold, self.violation)
        return replace(fleet, balancing=self.balancing) if self.balancing else fleet

    def read_with_planning(self, path: Path) -> Fleet:
        fleet = self.read(path)
        return replace(fleet, planning=fleet.planning.overridden(**self.planning))

    def refuse_planning(self, given: str = "a policy") -> None:
        """For a command that was given a policy, and so plans nothing."""
        typed = self.planning
        # Scripts may pass --headroom 0.
        if typed["ladder"] is not None or typed["smooth"] is not None or typed["headroom"]:
            raise click.UsageError(
                f"--ladder, --smooth and --headroom apply only without {given}. "
                "Give them to `lowgear plan` when you make it."
            )


def objective_options(command: Command) -> Command:
    """Add --threshold and --violation. The command gets them as `flags`."""
    what = "Replace the fleet's top-level"

    @click.option("--threshold", type=THRESHOLD, help=f"{what} latency threshold, such as 120ms.")
    @click.option(
        "--violation",
        type=VIOLATION,
        help=f"{what} share of requests that may be late, such as 1%.",
    )
    @functools.wraps(command)
    def with_flags(threshold: float | None, violation: float | None, **rest: Any) -> None:
        typed = {name: rest.pop(name, None) for name in PlanningFlags.__annotations__}
        balancing = rest.pop("balancing", None)
        flags = FleetFlags(threshold, violation, cast(PlanningFlags, typed), balancing)
        command(flags=flags, **rest)

    return with_flags


_FROM_PLANNING = "  [default: the fleet file's `planning`]"


def peak_options(command: Command) -> Command:
    """Add `objective_options`, --headroom and --balancing. All come as `flags`."""
    headroom = click.option(
        "--headroom", type=SHARE, help=f"Hold at this much more traffic: 20%.{_FROM_PLANNING}"
    )
    balancing = click.option(
        "--balancing",
        type=click.Choice(["random", "least-requests"]),
        help="How the balancers pick a server.  [default: the fleet file's, or else random]",
    )
    return objective_options(balancing(headroom(command)))


def planning_options(command: Command) -> Command:
    """Add `peak_options`, --ladder and --smooth."""
    ladder = click.option(
        "--ladder/--no-ladder",
        default=None,
        help=f"Let speed depend on the requests present.{_FROM_PLANNING}",
    )
    smooth = click.option(
        "--smooth/--no-smooth",
        default=None,
        help=f"Route by an even sequence, not a random draw.{_FROM_PLANNING}",
    )
    return peak_options(ladder(smooth(command)))


def gear_options(command: Command) -> Command:
    """Add --spare and --min-awake, which are None unless they were typed."""
    default = "the fleet file's `planning`, or else"
    spare = click.option(
        "--spare",
        type=click.IntRange(min=0),
        metavar="N",
        help=f"Gears hold with any N awake hosts lost.  [default: {default} 1]",
    )
    min_awake = click.option(
        "--min-awake",
        type=click.IntRange(min=0),
        metavar="N",
        help=f"Gears keep at least N hosts in use.  [default: {default} 0]",
    )
    return spare(min_awake(command))
