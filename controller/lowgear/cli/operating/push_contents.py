"""What `push` sends for its files and flags. Checked here, where a message can name the line."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from pathlib import Path

import click

from lowgear.cli.options import FleetFlags
from lowgear.cli.output import warn
from lowgear.cli.planning.gears import planning_for_gears
from lowgear.cli.views import cautions
from lowgear.files.documents.document import read_document
from lowgear.files.gears_file import gears_to_json, load_gears
from lowgear.files.policy_file import load_policy, policy_to_json
from lowgear.files.snapshot import dump_fleet
from lowgear.fleet.model import Fleet, Options
from lowgear_proto.v1.operator_pb2 import PushOptions


@dataclass(frozen=True)
class GearFlags:
    """The first three are None unless they were typed."""

    gears: bool | None
    spare: int | None
    min_awake: int | None
    watch_only: bool

    @property
    def sets_reserves(self) -> bool:
        return self.spare is not None or self.min_awake is not None


@dataclass(frozen=True)
class Contents:
    options: PushOptions
    fleet: bytes = b""  # a snapshot, which takes its traces along
    policy: bytes = b""
    gears: bytes = b""


def read_contents(
    first: Path, second: Path | None, flags: FleetFlags, typed: GearFlags
) -> Contents:
    if typed.watch_only and typed.gears is False:
        raise click.UsageError("--watch-only watches gears, so leave out --no-gears.")
    if second and not typed.watch_only:
        flags.refuse_planning("a policy or a gears file")
    if (kind := _kind_of(first)) == "gears":
        raise click.UsageError(
            f"{first} holds gears, so name their fleet first: lowgear push FLEET {first}"
        )
    if kind == "policy" and not second:
        return _policy_alone(first, flags, typed)
    fleet = flags.read(first)
    policy, gears = (None, second) if second and _kind_of(second) == "gears" else (second, None)
    if gears and typed.gears is False:
        raise click.UsageError(f"{gears} holds gears. Leave it out, or leave out --no-gears.")
    if typed.watch_only:
        return _watched(fleet, policy, gears, flags, typed)
    if not policy and (gears or fleet.gearing.overridden(typed.gears).gears):
        return _with_gears(fleet, planning_for_gears(fleet, flags), gears, typed)
    return _static(fleet, policy, flags, typed)


def _kind_of(path: Path) -> str:
    content = read_document(path).data
    keys = content.keys() if isinstance(content, dict) else ()
    if "routing" in keys or "speeds" in keys:
        return "policy"
    return "gears" if "sets" in keys else "fleet"


def _policy_alone(path: Path, flags: FleetFlags, typed: GearFlags) -> Contents:
    flags.refuse_planning()
    if flags.threshold or flags.violation:
        raise click.UsageError("--threshold and --violation change a fleet, so name its file too.")
    if flags.balancing:
        raise click.UsageError("--balancing changes a fleet, so name its file too.")
    if typed.watch_only:
        raise click.UsageError("--watch-only plans gears for a fleet, so name its file too.")
    _refuse_gears_beside(path, typed)
    return Contents(PushOptions(), policy=_policy_document(path, None))


def _static(fleet: Fleet, policy: Path | None, flags: FleetFlags, typed: GearFlags) -> Contents:
    snapshot = dump_fleet(replace(fleet, gearing=fleet.gearing.overridden(gears=False)))
    if not policy:
        if typed.sets_reserves:
            raise click.UsageError("--spare and --min-awake are for gears. Add --gears.")
        cautions.warn_if_smooth_does_not_apply(fleet, flags.planning["smooth"])
        # Settled here, since the message cannot tell --headroom 0 from no flag.
        return Contents(PushOptions(**vars(fleet.planning.overridden(**flags.planning))), snapshot)
    _refuse_gears_beside(policy, typed)
    document = _policy_document(policy, fleet)
    if fleet.gearing.gears and typed.gears is None:
        warn(f"The fleet file asks for gears, but {policy} is one policy, so there are none.")
    return Contents(PushOptions(), snapshot, document)


def _watched(
    fleet: Fleet, policy: Path | None, gears: Path | None, flags: FleetFlags, typed: GearFlags
) -> Contents:
    """A ladder and smooth routing are for the policy in force, and the headroom for both."""
    planning = fleet.planning.overridden(**flags.planning)
    if policy:
        replace(flags, planning=flags.planning | {"headroom": None}).refuse_planning()
    else:
        cautions.warn_if_smooth_does_not_apply(fleet, flags.planning["smooth"])
    contents = _with_gears(fleet, planning, gears, typed)
    return replace(contents, policy=_policy_document(policy, fleet)) if policy else contents


def _with_gears(fleet: Fleet, planning: Options, path: Path | None, typed: GearFlags) -> Contents:
    gearing, document = fleet.gearing.overridden(True, typed.spare, typed.min_awake), b""
    if path:
        if typed.sets_reserves:
            raise click.UsageError(
                "--spare and --min-awake apply only without a gears file. Give them to "
                "`lowgear plan --gears` when you make it."
            )
        document = json.dumps(gears_to_json(fleet, load_gears(path, fleet))).encode()
    fleet = replace(fleet, gearing=gearing, planning=Options(headroom=planning.headroom))
    options = PushOptions(**vars(planning), gears=True, watch_only=typed.watch_only)
    return Contents(options, dump_fleet(fleet), gears=document)


def _refuse_gears_beside(policy: Path, typed: GearFlags) -> None:
    if typed.gears or typed.sets_reserves:
        raise click.UsageError(
            f"{policy} is one policy for every load, so --gears, --spare and --min-awake do not "
            "apply. Push the fleet without it, or with it and --watch-only."
        )


def _policy_document(path: Path, fleet: Fleet | None) -> bytes:
    return json.dumps(policy_to_json(load_policy(path, fleet))).encode()
