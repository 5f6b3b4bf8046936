"""The search: optimise the surrogate, simulate that plan, correct the surrogate, and repeat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import Floats
from lowgear.fleet.policy import Options
from lowgear.planning.certified import sizing
from lowgear.planning.certified.objectives import Objectives
from lowgear.planning.certified.optimiser import Optimiser
from lowgear.planning.certified.sizing import PROOF, SEARCH, TUNING, Sizing
from lowgear.planning.certified.speeds import FIRST_LADDER, FLAT
from lowgear.planning.certified.stations import Run, Stations
from lowgear.planning.certified.surrogate import Surrogate
from lowgear.planning.certified.tuning import Draft, better_shapes, tune
from lowgear.planning.groups import GroupedFleet
from lowgear.planning.progress import Progress, between
from lowgear.planning.runners import Runner

# The second word of every seed. No random number serves two of these purposes.
STARTING, SEARCHING, SHAPING, TUNING_SPEEDS, PROVING, STRESSING = range(101, 107)
SMALL_FLEET = 50  # groups
EXTRA_ROUNDS = 3  # while no plan meets the objectives


@dataclass(frozen=True)
class Job:
    """What stays the same throughout one plan."""

    options: Options
    seed: int
    sizing: Sizing
    runner: Runner

    def run(
        self, requests: Floats, purpose: tuple[int, ...], stage: str, progress: Progress
    ) -> Run:
        progress(stage, 0.0)
        return Run(self.runner, requests, (self.seed, *purpose), lambda done: progress(stage, done))


class Search:
    def __init__(self, grouped: GroupedFleet, balanced: Floats, job: Job) -> None:
        self._job, self._balanced = job, balanced
        self._objectives = Objectives(grouped)
        self._surrogate = Surrogate(self._objectives, job.options.smooth)
        self._shapes = [FIRST_LADDER if job.options.ladder else FLAT] * len(grouped.groups)
        self._dispersion = self._demand = np.empty(0)  # by slot, once there are shares
        self._aims = self._objectives.allowed * 0.95
        self._fullest = float((grouped.by_group(balanced * grouped.load) / grouped.capacity).max())

    def optimiser(self) -> Optimiser:
        return Optimiser(self._surrogate, self._aims, self._fullest * 1.0005)

    def best_draft(self, starts: Sequence[Floats], progress: Progress) -> Draft:
        small = len(self._objectives.grouped.groups) <= SMALL_FLEET
        rounds = (3 if small else 2) + self._job.options.ladder
        drafts: list[Draft] = []
        for index in range(rounds + EXTRA_ROUNDS):
            if index >= rounds and min(draft.excess for draft in drafts) <= 1:
                break
            part = between(progress, min(index / rounds, 1), min((index + 1) / rounds, 1))
            part("Searching for shares and speeds", 0.0)
            optimiser = self.optimiser()
            optima = optimiser.optima(starts)
            # The first correction moves the most, so the runners-up get one more chance after it.
            starts = [optimum.shares for optimum in optima[: 3 if small and not index else 1]]
            solution = optimiser.on_steps(optima[0])
            drafts.append(self.draft(solution.shares, solution.levels, part))
            if self._job.options.ladder and index < rounds - 1:
                self._reshape(drafts[-1], index)
        else:
            drafts.append(self.draft(self._balanced, self._objectives.grouped.max_speed, part))
        return min(
            reversed(drafts),
            # Each round knows more than the last, so noise alone must not favour an early one.
            key=lambda d: (max(d.excess, 1.0), d.power - 0.003 * abs(d.power) * drafts.index(d)),
        )

    def draft(self, shares: Floats, levels: Floats, progress: Progress) -> Draft:
        """Tune the speeds for these shares, roughly, and learn from what that shows."""
        job, objectives = self._job, self._objectives
        stations = Stations(objectives, shares, job.options.smooth)
        if not len(self._dispersion):
            self._dispersion = self._demand = stations.prior_cluster(levels)
        search, tuning, proof = (
            job.sizing.requests(stage, stations, self._demand, levels)
            for stage in (SEARCH, TUNING, PROOF)
        )
        search_error, tuning_error, proof_error = (
            sizing.relative_error(stations, self._dispersion, requests)
            for requests in (search, tuning, proof)
        )
        _require_enough_requests(stations, proof_error, proof)
        aims = sizing.aims(stations, proof_error, tuning_error, 0.95)
        run = job.run(search, (SEARCHING,), "Searching for shares and speeds", progress)
        guesses = {group: levels[group] for group in stations.used}
        draft = tune(stations, guesses, self._shapes, aims, run, reach=1.0)

        telling, sampled = {}, draft.levels.copy()
        for group, curve in draft.curves.items():
            index = curve.most_telling(draft.picks[group])
            telling[group], sampled[group] = curve.samples[index], curve.settings.levels[index]
        self._surrogate.correct(stations.shares, sampled, telling)
        binding = objectives.binding(stations.shares)
        self._dispersion = stations.estimate(draft.evidence(), draft.levels).dispersion
        self._demand = sizing.eased(self._dispersion, draft.late_shares, aims)
        # Shares that only just fit a step would cost a whole step when noise tips them over.
        stepped = np.array([bool(server.speed.steps) for server in objectives.grouped.servers])
        on_steps = objectives.total(stations.weights * stepped[objectives.grouped.group, None])
        self._aims[binding] = (aims / (1 + 1.5 * search_error * on_steps))[binding]
        return draft

    def _reshape(self, draft: Draft, index: int) -> None:
        job = self._job
        requests = job.sizing.requests(SEARCH, draft.stations, self._demand, draft.levels)
        run = Run(job.runner, 2 * requests, (job.seed, SHAPING, index), lambda done: None)
        for group, shape in better_shapes(draft, run).items():
            self._shapes[group] = shape


def _require_enough_requests(stations: Stations, errors: Floats, requests: Floats) -> None:
    objectives = stations.objectives
    worst = max(objectives.binding(stations.shares), key=lambda slot: errors[slot], default=None)
    if worst is not None and errors[worst] > 0.45:
        more = (errors[worst] / 0.3) ** 2
        raise PlanningError(
            f"The objective of {objectives.name(worst)} cannot be certified: {requests.sum():.2g} "
            "simulated requests would hold too few of its own to bound a late share of "
            f"{objectives.allowed[worst]:g}. Allow a larger violation"
            + (f", or raise --effort at least {more:.0f}-fold." if more < 1000 else ".")
        )
