"""Choosing a layout: which servers are used, what each may host, and which are set alike.

These choices are discrete, so each candidate is rated by its optimum on the surrogate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import compress, permutations

import numpy as np

from lowgear.errors import InfeasibleError
from lowgear.fleet.model import Fleet, Floats
from lowgear.planning.balance import balanced_shares
from lowgear.planning.certified.job import Job
from lowgear.planning.certified.sampling.relaxation import MOST_UTILISATION
from lowgear.planning.certified.search.consolidation import Consolidation, Counts
from lowgear.planning.certified.search.optimiser import (
    FIRST_AIM,
    OVERLOAD_WEIGHT,
    Optimiser,
    Solution,
)
from lowgear.planning.certified.search.separation import cuts_by_size, mixes, separated
from lowgear.planning.certified.search.starts import split_pools, starting_shares
from lowgear.planning.certified.search.surrogate import Surrogate
from lowgear.planning.groups import Group, GroupedFleet, Routing
from lowgear.planning.objectives import Objectives
from lowgear.planning.power import standing_power

WORTH_SPLITTING = 0.005  # of the power above idle; each part needs a simulation of its own
POOLING_EXPONENT = 0.8  # m servers behind one balancer act like one with m^0.8 times the cores
FEW_GROUPS = 4  # up to here, servers are also added, removed and swapped one at a time
FINALISTS = 3
FINEST_STEP = 0.01  # in the logarithm of a multiple of the load, or of a number of servers

Rating = tuple[float, float]  # the miss, and then the power
HOPELESS = (math.inf, math.inf)


class Layout:
    """Raises InfeasibleError if its servers cannot carry the load."""

    def __init__(self, surrogate: Surrogate, routings: Sequence[Routing], job: Job) -> None:
        self.surrogate, self.grouped = surrogate, surrogate.grouped
        grouped, self.balanced = self.grouped, balanced_shares(self.grouped)
        known = [grouped.normalised(grouped.shares_of(routing) + 1e-12) for routing in routings]
        self.starts = starting_shares(grouped, [self.balanced, *known], job.seed)

    @cached_property
    def optimum(self) -> Solution:
        return self._optimiser().optima(self.starts)[0]

    @cached_property
    def rating(self) -> Rating:
        """From one start only, and with any speed allowed, as there may be many layouts to rate."""
        return self._rated(self._from_balanced)

    @cached_property
    def rating_on_steps(self) -> Rating:
        return self._rated(self._optimiser().on_steps(self._from_balanced))

    @cached_property
    def _from_balanced(self) -> Solution:
        return self._optimiser().optima([self.balanced])[0]

    def _rated(self, solution: Solution) -> Rating:
        used = compress(self.grouped.groups, self.grouped.by_group(solution.shares))
        miss, power = solution.rank
        # The optimiser puts up with servers that have to be too full. Another layout need not.
        fullest = self.grouped.utilisation(self.balanced).max()
        miss += OVERLOAD_WEIGHT * max(math.log(fullest / MOST_UTILISATION), 0.0)
        return miss, power + sum(standing_power(group[0]) * len(group) for group in used)

    def _optimiser(self) -> Optimiser:
        targets = self.surrogate.objectives.allowed * FIRST_AIM
        return Optimiser(self.surrogate, targets, self.balanced)


def _pooling(grouped: GroupedFleet) -> Floats | float:
    """By group. A balancer sees only its own requests, so more balancers pool less."""
    fleet = grouped.fleet
    if fleet.balancing == "random":
        return 1.0
    hosts = grouped.by_application(grouped.count[grouped.group])
    balancers = np.array([fleet.balancer_count(a.name) for a in fleet.applications])
    by_edge = (1 + (hosts - 1) / balancers**2)[grouped.application] ** POOLING_EXPONENT
    return grouped.by_group(grouped.part_of_group(grouped.load) * by_edge)


class Scout:
    """Proposes layouts, and proposes better ones as simulation corrects the surrogate.

    `routings` are extra places for each layout's search to start from.
    """

    def __init__(
        self, fleet: Fleet, groups: list[Group], routings: Sequence[Routing], job: Job
    ) -> None:
        self._fleet, self._groups, self._routings, self._job = fleet, groups, routings, job
        self._cuts = [c for c in cuts_by_size(fleet) if any(mixes(g[0], c) for g in groups)]
        self._consolidates = any(standing_power(group[0]) > 0 for group in groups)
        self._corrections: dict[tuple[str, int], Floats] = {}  # by server and application
        self._layouts: dict[object, Layout | None] = {}

    @property
    def has_choices(self) -> bool:
        """Whether a layout may leave out servers, or keep applications from them."""
        return self._consolidates or bool(self._cuts)

    def whole(self) -> Layout:
        """Every server, with all that it may host."""
        return self._build(self._groups)

    def shortlist(self) -> list[Layout]:
        """The best layout that mixes sizes of request, and the best that keeps them apart."""
        bases = [self._groups, *self._separations()]
        return [self._best_of(self._consolidations(groups)) for groups in bases]

    def learn(self, surrogate: Surrogate) -> None:
        grouped = surrogate.grouped
        edges = zip(grouped.group, grouped.application.tolist(), surrogate.correction, strict=True)
        for group, application, shift in edges:
            self._corrections |= {(s.name, application): shift for s in grouped.groups[group]}
        self._layouts.clear()

    def surrogate_for(self, grouped: GroupedFleet) -> Surrogate:
        """With what has been learnt."""
        surrogate = Surrogate(Objectives(grouped), self._job.options.smooth, _pooling(grouped))
        if self._corrections:
            typical = np.median(list(self._corrections.values()), axis=0)
            names = (grouped.servers[group].name for group in grouped.group)
            keys = zip(names, grouped.application.tolist(), strict=True)
            surrogate.correction += [self._corrections.get(key, typical) for key in keys]
        return surrogate

    def _build(self, groups: list[Group]) -> Layout:
        surrogate = self.surrogate_for(GroupedFleet(self._fleet, groups))
        return Layout(surrogate, self._routings, self._job)

    def _layout(self, groups: list[Group]) -> Layout | None:
        if (key := key_of(groups)) not in self._layouts:
            try:
                self._layouts[key] = self._build(groups) if groups else None
            except InfeasibleError:
                self._layouts[key] = None
        return self._layouts[key]

    def _rating(self, groups: list[Group]) -> Rating:
        return layout.rating if (layout := self._layout(groups)) else HOPELESS

    def _separations(self) -> list[list[Group]]:
        """At most one. The first cut is made whatever it costs, for simulation to judge."""
        groups = self._groups
        for small in self._cuts:
            # Huge requests may need the fastest servers, or tiny ones may.
            ordered = sorted(groups, key=lambda group: group[0].speed.max)
            tried = [self._best_cut(order, small) for order in (ordered, ordered[::-1])]
            best = min(tried, key=self._rating)
            if self._rating(best) < (HOPELESS if groups is self._groups else self._rating(groups)):
                groups = best
        return [] if groups is self._groups else [groups]

    def _best_cut(self, groups: list[Group], small: frozenset[str]) -> list[Group]:
        mixing = [server for group in groups for server in group if mixes(server, small)]
        loads = [(a.load * (a.name in small), a.load) for a in self._fleet.applications]
        part, whole = np.sum(loads, axis=0)
        capacity = np.cumsum([0.0, *(s.usable_cores * s.speed.max for s in mixing)])
        start = int(np.searchsorted(capacity, capacity[-1] * part / whole))

        def cut(count: float) -> list[Group]:
            return separated(groups, small, min(max(round(count), 0), len(mixing)))

        finest = max(1.0, FINEST_STEP * len(mixing))
        step = max(finest, len(mixing) / 8)
        return cut(_descend(lambda count: self._rating(cut(count)), start, step, finest))

    def _consolidations(self, groups: list[Group]) -> list[list[Group]]:
        """The servers to use, and then some choices that are nearly as good."""
        if not self._consolidates:
            return [groups]
        programme = Consolidation(GroupedFleet(self._fleet, groups))

        def using(counts: Counts) -> list[Group]:
            return [group[:count] for group, count in zip(groups, counts, strict=True) if count]

        def rating(counts: Counts) -> Rating:
            return self._rating(using(counts))

        def rating_at(log_multiple: float) -> Rating:
            return rating(programme.counts(math.exp(log_multiple)))

        halvings = math.ceil(max(math.log2(programme.largest_multiple), 0)) + 2
        rough = math.log(programme.largest_multiple) - math.log(2) * np.arange(halvings)
        best = _descend(rating_at, min(rough, key=rating_at), math.log(2) / 2, FINEST_STEP)
        sizes = tuple(map(len, groups))
        counts = min(programme.counts(math.exp(best)), sizes, key=rating)
        while len(groups) <= FEW_GROUPS:
            nearby = sorted([counts, *_one_server_from(counts, sizes)], key=rating)
            if nearby[0] == counts:
                return [using(each) for each in nearby[:FINALISTS]]
            counts = nearby[0]
        return [using(counts)]

    def _best_of(self, finalists: list[list[Group]]) -> Layout:
        """Like servers may do better with different speeds or applications, so try them split."""
        groups = finalists[0]
        whole = self._layout(groups) or self.whole()
        stepped = any(group[0].speed.steps for group in groups)
        if len(finalists) > 1 and stepped and self._fleet.balancing == "random":
            # One more server may save a whole frequency step on all of them.
            layouts = filter(None, map(self._layout, [*finalists, split_pools(groups) or []]))
            return min([whole, *layouts], key=lambda layout: layout.rating_on_steps)
        if split := self._layout(split_pools(groups) or []):
            (whole_miss, whole_power), (miss, power) = whole.optimum.rank, split.optimum.rank
            if (miss * 1.1, power + WORTH_SPLITTING * abs(power)) < (whole_miss, whole_power):
                return split
        return whole


def key_of(groups: Sequence[Group]) -> object:
    """Equal for equal layouts. A group's members are always neighbours in one pool."""
    return frozenset((group[0].name, len(group), group[0].applications) for group in groups)


def _descend(rating: Callable[[float], Rating], start: float, step: float, finest: float) -> float:
    """A pattern search: step to a better side, and halve the step when there is none."""
    while True:
        best = min((start, start + step, start - step), key=rating)
        if best == start and step <= finest:
            return start
        start, step = best, max(step / 2, finest) if best == start else step


def _one_server_from(counts: Counts, sizes: Counts) -> Iterator[Counts]:
    """With one server more, one fewer, or one swapped for another."""
    for more, fewer in permutations([None, *range(len(counts))], 2):
        changed = tuple(count + (g == more) - (g == fewer) for g, count in enumerate(counts))
        if all(0 <= count <= size for count, size in zip(changed, sizes, strict=True)):
            yield changed
