"""The search: optimise the surrogate, simulate that plan, correct the surrogate, and repeat."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.certified.job import SEARCHING, SHAPING, SMALL_FLEET, Job
from lowgear.planning.certified.sampling import sizing
from lowgear.planning.certified.sampling.allocation import Allocation
from lowgear.planning.certified.sampling.estimates import prior_burst_size
from lowgear.planning.certified.sampling.sizing import PROOF, SEARCH, TUNING
from lowgear.planning.certified.search.optimiser import FIRST_AIM, Optimiser
from lowgear.planning.certified.search.surrogate import Surrogate
from lowgear.planning.certified.tuning.speeds import FIRST_LADDER, FLAT
from lowgear.planning.certified.tuning.tuner import Draft, better_shapes, tune
from lowgear.planning.progress import Progress, between, quietly

EXTRA_ROUNDS = 3  # while no plan meets the objectives
STAGE = "Searching for shares and speeds"


class Search:
    """`balanced` are the shares that even out utilisation: the last resort, at full speed."""

    def __init__(self, surrogate: Surrogate, balanced: Floats, job: Job) -> None:
        self._job, self._balanced, self._surrogate = job, balanced, surrogate
        self._objectives, grouped = surrogate.objectives, surrogate.grouped
        shape = FIRST_LADDER if job.options.ladder else FLAT
        self._shapes = dict.fromkeys(range(len(grouped.groups)), shape)
        self._dispersion = self._sizing_dispersion = np.empty(0)  # by objective
        self._targets = self._objectives.allowed * FIRST_AIM

    def optimiser(self) -> Optimiser:
        return Optimiser(self._surrogate, self._targets, self._balanced)

    def best_draft(self, starts: Sequence[Floats], progress: Progress) -> Draft:
        small = len(self._objectives.grouped.groups) <= SMALL_FLEET
        rounds = (3 if small else 2) + self._job.options.ladder
        drafts: list[Draft] = []
        for index in range(rounds + EXTRA_ROUNDS):
            if index >= rounds and min(draft.excess for draft in drafts) <= 1:
                break
            part = between(progress, min(index / rounds, 1), min((index + 1) / rounds, 1))
            part(STAGE, 0.0)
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
            key=lambda d: (
                max(d.excess, 1.0),
                d.awake_power + d.power - 0.003 * abs(d.power) * drafts.index(d),
            ),
        )

    def draft(self, shares: Floats, levels: Floats, progress: Progress) -> Draft:
        """Tune the speeds for these shares, roughly, and learn from what that shows."""
        job, objectives = self._job, self._objectives
        allocation = Allocation(objectives, shares, job.options.smooth)
        if not len(self._dispersion):
            self._dispersion = self._sizing_dispersion = prior_burst_size(allocation, levels)
        search, tuning, proof = (
            job.sizing.requests(stage, allocation, self._sizing_dispersion, levels)
            for stage in (SEARCH, TUNING, PROOF)
        )
        search_error, tuning_error, proof_error = (
            sizing.relative_error(allocation, self._dispersion, requests)
            for requests in (search, tuning, proof)
        )
        in_force = objectives.in_force(allocation.shares)
        sizing.require_precision(objectives, in_force, proof_error, proof.sum())
        targets = sizing.targets(allocation, proof_error, tuning_error, 0.95)
        run = job.run(search, (SEARCHING,), between(progress, 0, 1, STAGE))
        shapes = {group: self._shapes[group] for group in allocation.used}
        draft = tune(allocation, levels, shapes, targets, run, reach=1.0)

        sampled, late, done = draft.levels.copy(), np.zeros_like(draft.late), np.zeros_like(shares)
        for group, curve in draft.curves.items():
            index = curve.most_informative(draft.picks[group])
            sample, edges = curve.samples[index], objectives.grouped.edges_of(group)
            sampled[group] = curve.settings.levels[index]
            late[edges], done[edges] = sample.late[0].sum(axis=1), sample.done.sum(axis=1)
        self._surrogate.correct(allocation.shares, sampled, late, done)
        self._dispersion = draft.dispersion
        self._sizing_dispersion = sizing.discounted(self._dispersion, draft.late_shares, targets)
        # Shares that only just fit a step would cost a whole step when noise tips them over.
        stepped = np.array([bool(server.speed.steps) for server in objectives.grouped.servers])
        on_steps = objectives.total(allocation.weights * stepped[objectives.grouped.group, None])
        self._targets[in_force] = (targets / (1 + 1.5 * search_error * on_steps))[in_force]
        return draft

    def _reshape(self, draft: Draft, index: int) -> None:
        """Move each group to the best of the ladder shapes that are near its own."""
        job, dispersion = self._job, self._sizing_dispersion
        requests = job.sizing.requests(SEARCH, draft.allocation, dispersion, draft.levels)
        run = job.run(2 * requests, (SHAPING, index), quietly)
        self._shapes |= better_shapes(draft, run)
