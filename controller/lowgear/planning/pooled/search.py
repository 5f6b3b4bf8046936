"""The search: start from what the surrogate proposes, then keep each move that simulation likes."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice

import numpy as np

from lowgear.fleet.model import Fleet, Floats
from lowgear.planning.acceptance import RISKS
from lowgear.planning.certified.job import SEARCHING, WORTH_AN_OPTION, Job
from lowgear.planning.certified.search.layouts import Scout
from lowgear.planning.groups import GroupedFleet, like_servers
from lowgear.planning.objectives import APPLICATION, SERVER
from lowgear.planning.pooled import moves
from lowgear.planning.pooled.design import Design, Part
from lowgear.planning.pooled.moves import Move
from lowgear.planning.pooled.reading import Reading
from lowgear.planning.pooled.sampling import PROOF, SEARCH, Sampling, requests_for
from lowgear.planning.pooled.tuning import Probe, aim_for, probes
from lowgear.planning.progress import Progress
from lowgear.simulation.servers.processor_sharing import LATE

STAGE = "Searching for weights and speeds"
ROUNDS = 2  # of proposals; the second comes from a surrogate that the first has corrected
RUNS_FOR_A_START, RUNS_FOR_A_MOVE = 8, 4
RUNS_FOR_MOVES, RUNS_FOR_SHAPES, FEWEST_RUNS = 70, 40, 10
WORTH_A_MOVE = 0.001  # of the power


class PoolSearch:
    """For servers that are linked by the applications that they may host."""

    def __init__(self, fleet: Fleet, job: Job, progress: Progress) -> None:
        self._fleet, self._job, self._progress = fleet, job, progress
        self._servers = {server.name: server for server in fleet.servers}
        self._scout = Scout(fleet, like_servers(fleet), [], job)
        self._requests = self._proof_requests = 0.0
        self._runs = 0

    def best(self) -> Probe:
        plain = self._improved(self._best_start(), moves.layout_moves, RUNS_FOR_MOVES)
        if not self._job.options.ladder:
            return plain
        stepped = self._tuned(moves.with_first_ladder(plain.reading), RUNS_FOR_A_START, grow=True)
        stepped = self._improved(stepped, moves.shape_moves, RUNS_FOR_SHAPES)
        stepped = self._improved(stepped, moves.layout_moves, RUNS_FOR_SHAPES)
        miss, power = stepped.rank
        premium = WORTH_AN_OPTION * stepped.reading.above_idle
        return stepped if (miss, power + premium) < plain.rank else plain

    def _best_start(self) -> Probe:
        found = []
        for _ in range(ROUNDS):
            for layout in self._scout.shortlist():
                design = self._design(layout.grouped, layout.optimum.shares, layout.optimum.levels)
                found.append(self._tuned(design, RUNS_FOR_A_START, grow=True))
                self._correct(found[-1].reading)
                if len(found) == 1:
                    self._size_runs(found[0].reading)
                    found = [self._tuned(found[0].best_guess, RUNS_FOR_A_MOVE, grow=True)]
        best = min(found, key=lambda probe: probe.rank)
        even = self._tuned(self._even_design(best), RUNS_FOR_A_START, grow=True)
        return min(best, even, key=lambda probe: probe.rank)

    def _even_design(self, best: Probe) -> Design:
        """What an operator would set: every application everywhere, by capacity, at one speed.

        It has the servers of the best design so far, or all of them if that one misses.
        """
        unused = [] if best.miss else [server.name for server in best.design.unused]
        grouped = GroupedFleet(self._fleet, like_servers(self._fleet.without(set(unused))))
        part_of_full = np.mean([part.level / part.speeds[-1] for part in best.design.parts])
        shares = grouped.normalised(grouped.capacity[grouped.group])
        return self._design(grouped, shares, grouped.max_speed * part_of_full)

    def _design(self, grouped: GroupedFleet, shares: Floats, levels: Floats) -> Design:
        """With weights in proportion to those shares."""
        parts, loads, each = [], grouped.server_loads(shares), shares / grouped.count[grouped.group]
        for index, group in enumerate(grouped.groups):
            own = zip(group[0].applications, each[grouped.edges_of(index)].tolist(), strict=True)
            weights = {application: share for application, share in own if share > 0}
            # A layout may have kept applications from them, which a move can give back.
            servers = tuple(self._servers[server.name] for server in group)
            if weights:
                parts.append(Part.of(servers, weights, levels[index], loads[index]))
        return Design(self._fleet, tuple(parts))

    def _correct(self, reading: Reading) -> None:
        """Teach the surrogate what the run showed, on the servers that it used."""
        surrogate = self._scout.surrogate_for(reading.setting.grouped)
        late = reading.tallies[..., [LATE + SERVER, LATE + APPLICATION]].sum(axis=1)
        levels = np.array([ladder[0] for ladder in reading.setting.ladders])
        surrogate.correct(reading.shares, levels, late, reading.done)
        self._scout.learn(surrogate)

    def _size_runs(self, reading: Reading) -> None:
        """From here on all runs are alike, so that designs meet the same requests."""
        self._requests = requests_for(SEARCH, self._job, reading.design, reading)
        self._proof_requests = requests_for(PROOF, self._job, reading.design, reading)

    def _tuned(self, design: Design, runs: int, grow: bool) -> Probe:
        requests = self._requests or requests_for(SEARCH, self._job, design, None)
        proof_requests = self._proof_requests or requests_for(PROOF, self._job, design, None)
        sampling, tried = Sampling(self._job, requests, (SEARCHING,)), []
        aim = aim_for(proof_requests, proof_requests / 2, RISKS[0])
        for probe in islice(probes(design, lambda number: sampling, aim, grow), runs):
            self._runs += 1
            self._progress(STAGE, 1 - 0.5 ** (self._runs / RUNS_FOR_SHAPES))
            tried.append(probe)
            if probe.settled:
                break
        return min(reversed(tried), key=lambda probe: probe.rank)

    def _improved(self, best: Probe, kinds: Callable[[Design], list[Move]], runs: int) -> Probe:
        """Go through the moves until none helps, or the runs are spent. Repeat one that helps."""
        # Runs that had to be longer than their budget are fewer.
        affordable = SEARCH.budget * self._job.sizing.effort * 2 / self._requests
        last_run, improved = self._runs + max(FEWEST_RUNS, runs * min(1.0, affordable)), True
        while improved:
            improved = False
            for move in kinds(best.design):
                while self._runs < last_run and (design := move(best.reading)):
                    tried = self._tuned(design, RUNS_FOR_A_MOVE, grow=False)
                    miss, power = tried.rank
                    if (miss, power + WORTH_A_MOVE * abs(power)) >= best.rank:
                        break
                    best, improved = tried, True
        return best
