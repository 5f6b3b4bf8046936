"""What a revision promises, and where another would promise less. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from lowgear.control.revisions.caveats import BALANCING_IN_WORDS
from lowgear.fleet.model import Balancing, Fleet, Objective, Options
from lowgear.fleet.policy import Policy
from lowgear.text import as_percent, listed

_MOST_OBJECTIVES = 10
_ROUNDING = 1e-9

# The names whose objective goes from the one to the other.
_Loosened = dict[tuple[Objective, Objective | None], set[str]]


@dataclass(frozen=True)
class Promises:
    """With no arguments, nothing is promised."""

    options: Options = field(default_factory=Options)
    certified_headroom: float = 0.0
    slo: Objective | None = None  # the fleet's top-level one
    servers: Mapping[str, Objective | None] = field(default_factory=dict)  # inherited ones too
    applications: Mapping[str, Objective | None] = field(default_factory=dict)
    hosted: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by server
    balancing: Balancing | None = None


def promises_of(fleet: Fleet, policy: Policy, options: Options) -> Promises:
    return Promises(
        options,
        policy.certificate.headroom if policy.certificate else 0.0,
        fleet.slo,
        {server.name: fleet.objective_of(server) for server in fleet.servers},
        {application.name: application.slo for application in fleet.applications},
        {server.name: server.applications for server in fleet.servers},
        policy.balancing,
    )


class _Loosening(NamedTuple):
    what: str
    advice: str  # on how to push without it


def loosenings(old: Promises, new: Promises, *, advise: bool) -> list[str]:
    """A warning for each thing that `new` gives up. Advice suits a push, but not a roll-back."""
    objectives = list(_laxer_objectives(old, new))
    if (more := len(objectives) - _MOST_OBJECTIVES) > 1:
        advice = "Compare each `slo` with the earlier fleet file."
        objectives[_MOST_OBJECTIVES:] = [
            _Loosening(f"This loosens {more} more objectives.", advice)
        ]
    found = [*_less_headroom(old, new), *objectives, *_dropped_options(old, new)]
    return [f"{each.what} {each.advice}" if advise else each.what for each in found]


def _less_headroom(old: Promises, new: Promises) -> Iterator[_Loosening]:
    before, after = old.options.headroom, new.options.headroom
    if _exceeds(before, after):
        share = as_percent(before)
        yield _Loosening(
            f"This lowers the headroom from {share} to {as_percent(after)}.",
            _to_keep(f"--headroom {share}", f"planning: {{headroom: {share}}}"),
        )
    elif _exceeds(old.certified_headroom, new.certified_headroom):
        # A policy still states its options after an edit to it or its fleet voided the proof.
        share = as_percent(old.certified_headroom)
        yield _Loosening(
            f"This gives up a certified headroom of {share}: the new policy has no certificate "
            "for that on this fleet.",
            f"To keep it, push the fleet alone with --headroom {share}.",
        )


def _dropped_options(old: Promises, new: Promises) -> Iterator[_Loosening]:
    if old.options.ladder and not new.options.ladder:
        advice = _to_keep("--ladder", "planning: {ladder: true}")
        yield _Loosening("This drops the speed ladders.", advice)
    if old.balancing and new.balancing and old.balancing != new.balancing:
        before, after = BALANCING_IN_WORDS[old.balancing], BALANCING_IN_WORDS[new.balancing]
        advice = _to_keep(f"--balancing {old.balancing}", f"balancing: {old.balancing}")
        yield _Loosening(f"This changes the balancing from {before} to {after}.", advice)
    elif old.options.smooth and not new.options.smooth and new.balancing != "least-requests":
        advice = _to_keep("--smooth", "planning: {smooth: true}")
        yield _Loosening("This drops smooth routing.", advice)


def _to_keep(flags: str, key: str) -> str:
    return f"To keep what was in force, push the fleet with {flags}, or put `{key}` in its file."


def _laxer_objectives(old: Promises, new: Promises) -> Iterator[_Loosening]:
    servers = _loosened(_earlier_objectives(old, new), new.servers)
    if old.slo and _laxer(old.slo, new.slo) and new.slo in new.servers.values():
        servers.pop((old.slo, new.slo), None)  # those that inherit it need no warning of their own
        flags = "--threshold {} --violation {}".format(*_as_typed(old.slo))
        change = _describe("the fleet's objective", old.slo, new.slo)
        yield _Loosening(change, _to_keep(flags, _as_key(old.slo)))
    applications = _loosened(old.applications, new.applications)
    for kind, loosened in (("application", applications), ("server", servers)):
        for (before, after), names in loosened.items():
            several = len(names) > 1
            whose = f"the objective of {kind}{'s' if several else ''} {listed(names)}"
            yield _Loosening(
                _describe(whose, before, after),
                f"To keep what was in force, give {'each' if several else 'it'} "
                f"`{_as_key(before)}` in the fleet file, and push.",
            )


def _earlier_objectives(old: Promises, new: Promises) -> Mapping[str, Objective | None]:
    """By server. A new or renamed one is held to what its applications had on all their hosts."""
    added = [name for name in new.servers if name not in old.servers]
    if not added:
        return old.servers
    had: dict[str, set[Objective | None]] = defaultdict(set)
    for name, objective in old.servers.items():
        for application in old.hosted[name]:
            had[application].add(objective)
    common = {application: found.pop() for application, found in had.items() if len(found) == 1}
    earlier = dict(old.servers)
    for name in added:
        held = (common.get(application) for application in new.hosted[name])
        earlier[name] = next((slo for slo in held if slo and _laxer(slo, new.servers[name])), None)
    return earlier


def _loosened(
    old: Mapping[str, Objective | None], new: Mapping[str, Objective | None]
) -> _Loosened:
    found: _Loosened = defaultdict(set)
    for name, after in new.items():
        if (before := old.get(name)) and _laxer(before, after):
            found[before, after].add(name)
    return found


def _laxer(before: Objective, after: Objective | None) -> bool:
    """In either part: a tighter threshold does not make up for more late requests."""
    return (
        after is None
        or _exceeds(after.threshold, before.threshold)
        or _exceeds(after.violation, before.violation)
    )


def _exceeds(one: float, other: float) -> bool:
    return one > other * (1 + _ROUNDING)


def _describe(whose: str, before: Objective, after: Objective | None) -> str:
    if after is None:
        return f"This drops {whose} ({_as_words(before)})."
    return f"This loosens {whose} from ({_as_words(before)}) to ({_as_words(after)})."


def _as_words(slo: Objective) -> str:
    return "threshold {}, violation {}".format(*_as_typed(slo))


def _as_key(slo: Objective) -> str:
    return "slo: {{threshold: {}, violation: {}}}".format(*_as_typed(slo))


def _as_typed(slo: Objective) -> tuple[str, str]:
    """The threshold and the violation, with units that flags and fleet files take."""
    seconds = slo.threshold
    threshold = f"{1000 * seconds:.10g}ms" if seconds < 1 else f"{seconds:.10g}s"
    return threshold, as_percent(slo.violation)
