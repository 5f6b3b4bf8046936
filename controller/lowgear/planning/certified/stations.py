"""Fixed shares, and the simulation of one member of each group under them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import Floats, Trace, longest_period
from lowgear.planning.certified import sequences
from lowgear.planning.certified.objectives import Objectives
from lowgear.planning.runners import Runner
from lowgear.simulation.statistics import PRIOR_CLUSTER, Shares
from lowgear.simulation.traffic.sources import Seed
from lowgear.simulation.traffic.thinning import Feed
from lowgear.simulation.trial import Trial, TrialResult

Ladder = tuple[float, ...]
BATCHES = 32
LONG_RUN = 2_000_000  # requests; a longer one is run as two halves, side by side
MOST_UTILISATION = 0.98
# Mixing tiny and huge requests slows settling, and lowers that limit as far as this.
ALWAYS_ALLOWED = 0.9
SLOWEST_RELAXATION = 1e6  # requests, times ε
LONGEST_LAP = 1e8  # requests on one server
RARE = 0.02  # of a server's requests


@dataclass(frozen=True)
class Run:
    """How to simulate. Runs with the same seed meet the same requests."""

    runner: Runner
    requests: Floats  # by group
    seed: Seed
    tick: Callable[[float], None]
    traffic: float = 1.0  # a factor on every rate
    fewest_laps: int = 2  # of a trace


class Stations:
    def __init__(self, objectives: Objectives, shares: Floats, smooth: bool) -> None:
        self.objectives, self.grouped = objectives, objectives.grouped
        self.sequences = sequences.spread(self.grouped, shares) if smooth else None
        self.shares = self.sequences.shares if self.sequences else shares
        self.weights = objectives.weights(self.shares)
        self.loads = self.grouped.server_loads(self.shares)
        self.used: list[int] = np.flatnonzero(self.loads > 0).tolist()
        self._feeds = {group: self._feeds_of(group) for group in self.used}
        rates = np.zeros_like(shares)
        for feeds in self._feeds.values():
            rates[list(feeds)] = [feed.rate for feed in feeds.values()]
        totals = np.maximum(self.grouped.by_group(rates), np.finfo(float).tiny)
        self.simulated_part: Floats = rates / totals[self.grouped.group]  # of its group's requests

    def estimate(self, results: Mapping[int, TrialResult], levels: Floats) -> Shares:
        return self.objectives.estimate(self.shares, results, self.prior_cluster(levels))

    def prior_cluster(self, levels: Floats) -> Floats:
        """By slot: how many late requests to expect together, in a run that shows too few to tell.

        A spell of lateness lasts about half a relaxation time. A run can miss every such spell,
        so assuming small clusters would certify a nearly full server too easily.
        """
        spell = np.maximum(self.relaxation(levels) / 2, PRIOR_CLUSTER)[self.grouped.group]
        by_edge = np.column_stack([spell, np.maximum(spell * self.simulated_part, 2.5)])
        return np.maximum(self.objectives.total(self.weights * by_edge), 1.0)

    def relaxation(self, levels: Floats) -> Floats:
        """By group: about how many requests it takes for the queue to forget its state."""
        spare = np.maximum(self.grouped.cores * levels - self.loads, 1e-9 * levels)
        return np.asarray(self._restlessness / spare**2)

    def slowest_level(self, group: int) -> float:
        """Any slower, and the queue would take too long to settle for a run to vouch for it."""
        objectives, load = self.objectives, self.loads[group]
        strictest = objectives.allowed[objectives.slot[self.grouped.edges_of(group)]].min()
        spare = math.sqrt(self._restlessness[group] / (SLOWEST_RELAXATION * min(strictest, 0.05)))
        capacity = np.clip(load + spare, load / MOST_UTILISATION, load / ALWAYS_ALLOWED)
        return float(capacity / self.grouped.cores[group])

    @cached_property
    def _restlessness(self) -> Floats:
        """The heavy-traffic relaxation time, in requests, times the spare capacity squared."""
        grouped, each = self.grouped, self.shares / self.grouped.count[self.grouped.group]
        arrival_scv = each * grouped.arrival_scv + 1 - each
        variance = each * grouped.load * grouped.mean_work * (arrival_scv + grouped.work_scv)
        return np.asarray(grouped.by_group(variance) * grouped.by_group(each * grouped.rate))

    def simulate(self, ladders: Mapping[int, Sequence[Ladder]], run: Run) -> dict[int, TrialResult]:
        """Try some groups at some ladders each. The results have a feed for every edge."""
        trials = {group: self._trials(group, tuple(ladders[group]), run) for group in ladders}
        return self._results(trials, run)

    def simulate_windows(
        self, ladders: Mapping[int, Ladder], run: Run, window: float
    ) -> dict[int, TrialResult]:
        """Try the groups that replay a trace, with a batch for each window of that trace."""
        trials = {}
        for group, ladder in ladders.items():
            trial = self._trials(group, (ladder,), run)[0]
            if period := longest_period(feed.application for feed in trial.feeds):
                windows = max(1, round(period / window))
                laps = round(trial.batches * trial.batch_length / period)
                trials[group] = [
                    replace(trial, batches=windows, batch_length=period / windows, laps=laps)
                ]
        return self._results(trials, run)

    def _results(self, trials: dict[int, list[Trial]], run: Run) -> dict[int, TrialResult]:
        results = iter(run.runner.run([t for lanes in trials.values() for t in lanes], run.tick))
        return {
            group: self._by_edge(group, reduce(TrialResult.joined, [next(results) for _ in lanes]))
            for group, lanes in trials.items()
        }

    def _trials(self, group: int, ladders: tuple[Ladder, ...], run: Run) -> list[Trial]:
        feeds = tuple(self._feeds[group].values())
        if run.traffic != 1:
            feeds = tuple(
                replace(feed, application=feed.application.with_traffic(run.traffic))
                for feed in feeds
            )
        duration = run.requests[group] / sum(feed.rate for feed in feeds)
        lanes = 2 if run.requests[group] > LONG_RUN else 1
        batches, length = BATCHES, duration / BATCHES
        if period := longest_period(feed.application for feed in feeds):
            _require_a_short_lap(feeds, period)
            # Batches of whole laps differ by chance alone, and not by their hour of the day.
            laps = max(run.fewest_laps, math.ceil(duration / period))
            batches = min(batches, laps)
            length = period * math.ceil(laps / batches)
        server, thresholds = self.grouped.servers[group], self.objectives.thresholds
        own = thresholds[list(self._feeds[group])]
        return [
            Trial(server, feeds, own, ladders, batches // lanes, length, (*run.seed, group, lane))
            for lane in range(lanes)
        ]

    def _feeds_of(self, group: int) -> dict[int, Feed]:
        grouped, feeds = self.grouped, {}
        for edge in range(grouped.first_edge[group], grouped.first_edge[group + 1]):
            if self.shares[edge] > 0:
                application = grouped.fleet.applications[grouped.application[edge]]
                if application.slo and not isinstance(application.traffic, Trace):
                    application = application.with_traffic(self._boost(edge))
                spacing = self.sequences.spacing.get(edge) if self.sequences else None
                balancers = 1 if spacing is None else grouped.fleet.balancer_count(application.name)
                share = float(self.shares[edge] / grouped.count[group])
                feeds[edge] = Feed(application, share, spacing, balancers)
        return feeds

    def _boost(self, edge: int) -> float:
        """How much more often a rare application is simulated, so that enough of it is seen.

        The extra requests add under 1% to the server's load, and that errs on the safe side.
        """
        grouped, group = self.grouped, self.grouped.group[edge]
        load = self.loads[group] * grouped.count[group]
        extra_load = 0.01 * load * (1 - load / grouped.capacity[group])
        most = 1 + extra_load / (self.shares[edge] * grouped.load[edge])
        return max(1.0, float(min(RARE / self.weights[edge, 0], most)))

    def _by_edge(self, group: int, result: TrialResult) -> TrialResult:
        used = self.shares[self.grouped.edges_of(group)] > 0
        if used.all():
            return result
        done = np.zeros((len(used), result.done.shape[1]))
        late = np.zeros((len(result.late), *done.shape, 2))
        done[used], late[:, used] = result.done, result.late
        return replace(result, done=done, late=late)


def _require_a_short_lap(feeds: Sequence[Feed], period: float) -> None:
    requests = period * sum(feed.rate for feed in feeds)
    if requests > LONGEST_LAP:
        names = ", ".join(feed.application.name for feed in feeds)
        raise PlanningError(
            f"A server that hosts {names} gets {requests:.2g} requests in one pass of its longest "
            f"trace, and at most {LONGEST_LAP:.0g} can be planned for. Shorten that trace to its "
            "busiest part, or describe it by distributions."
        )
