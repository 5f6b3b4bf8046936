"""One server simulated alone, at several settings, on the same requests.

Under random shares no server affects another, so these runs are exact for the fleet, and they
can go to any thread or machine.
"""

from __future__ import annotations

import math
import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace

import numpy as np

from lowgear.fleet.model import Floats, Server, longest_period
from lowgear.simulation.control_variate import add_work, control_for_work
from lowgear.simulation.servers.processor_sharing import DONE, LATE
from lowgear.simulation.servers.queues import Queues
from lowgear.simulation.traffic.sources import BLOCK, Seed
from lowgear.simulation.traffic.thinning import Feed, thinned_source


@dataclass(frozen=True, eq=False)
class Trial:
    server: Server
    feeds: tuple[Feed, ...]
    thresholds: Floats  # a row for each feed
    ladders: tuple[tuple[float, ...], ...]  # the settings to try; one rung is a plain speed
    batches: int
    batch_length: float
    seed: Seed
    laps: int = 0  # if set, go round the batches this many times, with no warm-up

    @property
    def cost(self) -> float:
        """Roughly in proportion to the time that it takes."""
        requests = self.batches * self.batch_length * sum(feed.rate for feed in self.feeds)
        return requests * (1 + len(self.ladders))

    def run(self, abandoned: threading.Event | None = None) -> TrialResult:
        return run_trial(self, abandoned)


@dataclass(frozen=True)
class TrialResult:
    done: Floats  # by feed and batch
    late: Floats  # by setting, feed, batch and threshold; see control_variate.py
    energy_per_work: Floats  # by setting; above idle

    def joined(self, other: TrialResult) -> TrialResult:
        """With the batches of an independent run of the same trial."""
        return replace(
            self,
            done=np.concatenate([self.done, other.done], axis=1),
            late=np.concatenate([self.late, other.late], axis=2),
            energy_per_work=(self.energy_per_work + other.energy_per_work) / 2,
        )


def run_trial(trial: Trial, abandoned: threading.Event | None = None) -> TrialResult:
    settings, feeds = len(trial.ladders), len(trial.feeds)
    # An uncounted batch takes the empty start, and then the traffic that goes on arriving
    # until the last counted request has either ended or become late.
    spare = 0 if trial.laps else 1
    longest = np.max(trial.thresholds, initial=0.0, where=np.isfinite(trial.thresholds))
    duration = (trial.batches + spare) * trial.batch_length * max(1, trial.laps)
    duration += spare * min(float(longest), trial.batch_length)
    queues = Queues(
        [trial.server] * settings,
        trial.ladders,
        [feeds] * settings,
        np.tile(trial.thresholds, (settings, 1)),
        trial.batches + spare,
        trial.batch_length,
    )
    sources = [thinned_source(feed, (*trial.seed, i)) for i, feed in enumerate(trial.feeds)]
    blocks = math.ceil(duration * sum(feed.rate for feed in trial.feeds) / BLOCK)
    boundaries = trial.batch_length * np.arange(spare, spare + trial.batches + 1, dtype=np.float64)
    work = np.zeros(trial.batches)
    for block in range(1, blocks + 1):
        if abandoned and abandoned.is_set():
            raise CancelledError
        until = duration * block / blocks
        times, works = zip(*(source.until(until) for source in sources), strict=True)
        bounds = np.cumsum([0, *map(len, times)])
        runs = np.tile(np.column_stack([bounds[:-1], bounds[1:]]), (settings, 1))
        queues.serve(np.concatenate(times), np.concatenate(works), runs, until)
        for own_times, own_works in zip(times, works, strict=True):
            add_work(work, boundaries, own_times, own_works)
    queues.drain()
    tallies = queues.tallies[:, spare:].reshape(settings, feeds, trial.batches, -1)
    done, late = tallies[0, :, :, DONE].copy(), tallies[..., LATE:].copy()
    if not longest_period(feed.application for feed in trial.feeds):
        load = sum(feed.rate * feed.application.mean_work for feed in trial.feeds)
        control_for_work(late, done, work / (load * trial.batch_length) - 1)
    return TrialResult(
        done=done,
        late=late,
        energy_per_work=queues.energy / np.maximum(queues.work, np.finfo(float).tiny),
    )
