"""From a fleet to its gears."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lowgear.errors import InputError, PlanningError
from lowgear.fleet.gears import Gear, Gears, GearSet
from lowgear.fleet.model import Fleet, Floats, Ints
from lowgear.gears.planning import candidates
from lowgear.gears.planning.capacity import Capacity, CapacitySearch
from lowgear.gears.planning.setting import MOST_SIMULATED, HostSetting
from lowgear.planning.acceptance import ADVICE
from lowgear.planning.clusters import clusters_of
from lowgear.planning.feasibility import require_reachable_objectives
from lowgear.planning.groups import Group, GroupedFleet, like_servers
from lowgear.planning.planner import require_an_objective
from lowgear.planning.power import energy_per_work, standing_power
from lowgear.planning.progress import Progress, between, quietly
from lowgear.planning.runners import run_in_threads
from lowgear.simulation.traffic.sources import Seed
from lowgear.text import counted, listed, percent

STAGE = "Certifying gears"
_FIRST_GUESS = 0.6  # utilisation


def plan_gears(
    fleet: Fleet, *, seed: int = 0, effort: float = 1.0, progress: Progress = quietly
) -> Gears:
    """With the spare hosts and the floor of `fleet.gearing`, and the headroom of its `planning`."""
    require_an_objective(fleet)
    clusters, asked = list(clusters_of(fleet)), fleet.gearing
    hosts = sum(len(cluster.servers) for cluster in clusters)
    if asked.min_awake > hosts:
        raise InputError(
            f"At least {asked.min_awake} hosts should stay awake, but only {hosts} serve an "
            "application. Lower --min-awake, or `min_awake` in the fleet file's `planning`."
        )
    sets, warnings = [], list[str]()
    for index, cluster in enumerate(clusters):
        part = between(progress, index / len(clusters), (index + 1) / len(clusters), STAGE)
        floor = -(-asked.min_awake * len(cluster.servers) // hosts)  # its part, rounded up
        sets.append(_gear_set(cluster, floor, (seed, index), effort, part))
        warnings += _warnings(cluster, sets[-1])
    return Gears(
        fleet.balancing, tuple(sets), tuple(warnings), asked.min_awake, fleet.planning.headroom
    )


def _gear_set(fleet: Fleet, floor: int, seed: Seed, effort: float, progress: Progress) -> GearSet:
    progress("", 0.0)
    kinds = like_servers(fleet)
    require_reachable_objectives(GroupedFleet(fleet, kinds))
    fewest = min(sum(a.name in s.applications for s in fleet.servers) for a in fleet.applications)
    spare = min(fleet.gearing.spare, fewest - 1)
    order, mixes = candidates.waking_order(fleet, kinds, spare), candidates.mixes_of(fleet)
    sizes = list(candidates.host_counts(max(floor, 1), len(order)))
    counts = [np.bincount(order[:size], minlength=len(kinds)) for size in sizes]
    simulated = len(sizes) if len(kinds) > 1 else min(len(sizes), MOST_SIMULATED)
    chains = [
        _Chain(fleet, kinds, counts, speeds, mixes, spare, (*seed, level), effort)
        for level, speeds in enumerate(
            candidates.speed_levels(fleet, kinds, simulated * len(mixes))
        )
    ]
    found = run_in_threads(chains, lambda done: progress("", done))
    gears = sorted((gear for chain in found for gear in chain), key=lambda g: (g.hosts, g.speeds))
    names = tuple(application.name for application in fleet.applications)
    if not gears:
        raise PlanningError(
            f"No gear was certified for {listed(names)}, even at the lightest load. {ADVICE} If "
            "the objective is close to what lone requests get, raise --effort."
        )
    hosts = tuple(tuple(server.name for server in kind) for kind in kinds)
    return GearSet(names, hosts, tuple(map(tuple, mixes.tolist())), tuple(gears), spare)


@dataclass(frozen=True, eq=False)
class _Chain:
    """The gears at one level of speed. Each search starts from the last, and some are the same."""

    fleet: Fleet
    kinds: Sequence[Group]
    counts: Sequence[Ints]
    speeds: Floats
    mixes: Floats
    spare: int
    seed: Seed
    effort: float

    @property
    def cost(self) -> float:
        return float(self.speeds.sum())

    def run(self, abandoned: threading.Event | None = None) -> list[Gear]:
        known: dict[tuple[bytes, int], Capacity | None] = {}
        guesses = [_FIRST_GUESS] * len(self.mixes)

        def capacity(setting: HostSetting, mix: int) -> Capacity | None:
            sample = setting.sample()
            if (key := (sample.signature, mix)) not in known:
                seed, stop = (*self.seed, len(known)), abandoned or threading.Event()
                search = CapacitySearch(sample, self.mixes[mix], seed, self.effort, stop)
                known[key] = found = search.certified(guesses[mix])
                guesses[mix] = found.utilisation if found else guesses[mix]
            return known[key]

        gears = []
        for counts in self.counts:
            whole = HostSetting.even(self.fleet, self.kinds, counts, self.speeds)
            cases = [whole, *whole.after_losses(self.spare)] if whole.serves_all else [whole]
            if all(case.serves_all for case in cases):
                found = [[capacity(case, mix) for mix in range(len(self.mixes))] for case in cases]
                if all(map(all, found)):
                    gears.append(self._gear(cases, [list(filter(None, row)) for row in found]))
        return gears

    def _gear(self, cases: Sequence[HostSetting], found: Sequence[Sequence[Capacity]]) -> Gear:
        whole, fleet = cases[0], self.fleet
        saturating = np.array([[case.saturation(mix) for mix in self.mixes] for case in cases])
        levels = saturating * [[each.utilisation for each in row] for row in found]
        hosts = [kind[0] for kind in self.kinds]
        shares = whole.shares(whole.peak_rates) * whole.counts  # by application and kind
        per_work = [
            energy_per_work(h, np.array([x]))[0] for h, x in zip(hosts, self.speeds, strict=True)
        ]
        works = np.array([application.mean_work for application in fleet.applications])
        once_in_use = [standing_power(host) - host.idle_power + host.unused_power for host in hosts]
        used = np.flatnonzero(whole.counts)
        return Gear(
            serving=tuple(whole.counts.tolist()),
            speeds=tuple(self.speeds.tolist()),
            parts={
                a.name: tuple(row)
                for a, row in zip(fleet.applications, whole.parts.tolist(), strict=True)
            },
            holds=tuple((levels.min(axis=0) / (1 + fleet.planning.headroom)).tolist()),
            holds_whole=tuple(levels[0].tolist()),
            saturates=tuple(saturating[0].tolist()),
            late_alone=max(candidates.late_alone(fleet, hosts[k], self.speeds[k]) for k in used),
            power=float(whole.counts @ once_in_use),
            power_per_rate=tuple((works * (shares @ per_work)).tolist()),
            checks=found[int(levels[:, 0].argmin())][0].checks,
        )


def _warnings(fleet: Fleet, found: GearSet) -> Iterator[str]:
    names, asked = listed(found.applications), fleet.gearing.spare
    if found.spare < asked:
        yield (
            f"The hosts of {names} are too few to spare {asked}, so its gears spare {found.spare}. "
            f"Add hosts, or ask for --spare {found.spare}."
        )
    whole, spared = (
        max(getattr(g, each)[0] for g in found.gears) for each in ("holds_whole", "holds")
    )
    if whole < 1:
        together = " at once" if len(found.applications) > 1 else ""
        yield f"The highest gear holds only {percent(whole, 2)} of the rates of {names}{together}."
    elif spared < 1:
        wishes = {"--spare": f"spare {counted(found.spare, 'host')}"} if found.spare else {}
        wishes |= {"--headroom": "leave the headroom"} if fleet.planning.headroom else {}
        yield (
            f"The fleet is too small to {' and '.join(wishes.values())} at the peak of {names}. "
            f"It can do so up to {percent(spared, 2)} of that peak. Add hosts, or lower "
            f"{' or '.join(wishes)}."
        )
    if len(fleet.servers) > MOST_SIMULATED and len(found.kinds) > 1:
        yield (
            f"Gears of more than {MOST_SIMULATED} unlike hosts of {names} were tested on a sample "
            "of that many, so their certificates do not cover every kind of host."
        )
    if len(found.applications) > candidates.MOST_MIXED:
        yield (
            f"More than {candidates.MOST_MIXED} applications share hosts, so gears follow "
            f"whichever of {names} is nearest its peak. That is safe, but saves less."
        )
