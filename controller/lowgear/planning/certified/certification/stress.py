"""Where a certified plan is weakest: under more traffic, and in a trace's worst window."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lowgear.fleet.model import Fleet, Floats, longest_period
from lowgear.planning.certified.certification.proof import Proof
from lowgear.planning.certified.sampling.estimates import estimate
from lowgear.planning.certified.sampling.trials import Run, simulate, simulate_windows

WINDOWS = 12
MOST_STRESSED = 200  # objectives


def traffic_limit(proof: Proof, run: Run) -> float:
    """The factor on the planned traffic at which the first objective is expected to break."""
    allocation, objectives = proof.draft.allocation, proof.draft.allocation.objectives
    # Of many objectives, the first to break is among those that are nearest to it now.
    components = objectives.components(allocation.shares)
    nearest = components[np.argsort(-proof.late_shares / objectives.allowed)[:MOST_STRESSED]]
    stressed = np.isin(components, nearest)
    ladders = {group: [ladder] for group, ladder in proof.ladders.items() if stressed[group]}
    saturated = min(
        ladder[-1] * allocation.grouped.cores[group] / allocation.loads[group]
        for group, ladder in proof.ladders.items()
    )

    def simulated(traffic: float) -> Floats:
        results = simulate(allocation, ladders, replace(run, traffic=traffic))
        return estimate(allocation, results, proof.levels).value

    return breaking_point(simulated, proof.late_shares, objectives.allowed, float(saturated))


def breaking_point(
    simulated: Callable[[float], Floats], tested: Floats, allowed: Floats, saturated: float
) -> float:
    """The factor on the traffic, up to `saturated`, at which a late share reaches its limit."""
    # Short runs on the same requests give the rise; the certificate's long run gives the start.
    offset = tested - simulated(1.0)
    # Bisect, in steps that start small, as the limit is usually near. Then interpolate.
    low, below = 1.0, tested
    high, above = saturated, None
    while high - low > 0.021 * low or (low == 1 < high and above is None):
        traffic = min((low + high) / 2, 3 * low - 2 + 0.02)
        late = simulated(traffic) + offset
        if (late > allowed).any():
            high, above = traffic, late
        else:
            low, below = traffic, late
    if above is None:
        return low
    broken = above > allowed
    along = (allowed - below)[broken] / (above - below)[broken]
    return low + (high - low) * max(float(along.min()), 0.0)


def window_length(fleet: Fleet) -> float | None:
    return longest_period(fleet.applications) / WINDOWS or None


def worst_windows(proof: Proof, run: Run, window: float) -> dict[int, float]:
    """For each objective that sees a trace, the highest late share among the trace's windows."""
    allocation, objectives = proof.draft.allocation, proof.draft.allocation.objectives
    grouped = allocation.grouped
    # A group with shorter traces has fewer windows, which then come round again.
    late, done = np.zeros((2, len(objectives.slos), WINDOWS))
    for group, result in simulate_windows(allocation, proof.ladders, run, window).items():
        edges, order = grouped.edges_of(group), np.arange(WINDOWS) % result.done.shape[1]
        scale = allocation.weights[edges] / np.maximum(result.done.sum(axis=1), 1)[:, None]
        for column in range(2):
            indexes, weight = objectives.of_edge[edges, column], scale[:, column, None]
            np.add.at(late, indexes, weight * result.late[0, :, :, column][:, order])
            np.add.at(done, indexes, weight * result.done[:, order])
    shares = late / np.maximum(done, np.finfo(float).tiny)
    return {
        objective: float(shares[objective].max())
        for objective in np.flatnonzero(done.any(axis=1)).tolist()
    }
