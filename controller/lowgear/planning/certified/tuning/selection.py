"""The cheapest settings that meet the targets, among those whose late shares are known."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from lowgear.fleet.model import Floats, Ints
from lowgear.planning.certified.sampling.allocation import Allocation
from lowgear.planning.certified.tuning.curve import Choices
from lowgear.planning.objectives import APPLICATION, SERVER

MOST_INTEGER_GROUPS = 60
PRICE_OF_A_MISS = 1e3  # for twice the target, as a multiple of all the power at stake


def select(
    allocation: Allocation, choices: Mapping[int, Choices], targets: Floats
) -> dict[int, int]:
    """A place in each group's choices. Where no choice meets a target, the nearest miss."""
    picks, coupled = {}, {}
    for group, options in choices.items():
        edges = allocation.grouped.edges_of(group)
        late = options.late[:, :, SERVER] @ allocation.weights[edges, SERVER]
        good = np.flatnonzero(late <= targets[group])
        if not len(good):
            good = np.array([len(late) - 1])
        picks[group] = int(good[np.argmin(options.energy[good])])
        if serves_an_objective(allocation, group):
            coupled[group] = good
    if coupled:
        picks |= _share_out(allocation, choices, coupled, targets)
    return picks


def serves_an_objective(allocation: Allocation, group: int) -> bool:
    """Whether the group's lateness counts towards an application's objective."""
    objectives, edges = allocation.objectives, allocation.grouped.edges_of(group)
    stated = objectives.stated[objectives.of_edge[edges, APPLICATION]]
    return bool((stated & (allocation.shares[edges] > 0)).any())


def _share_out(
    allocation: Allocation,
    choices: Mapping[int, Choices],
    allowed: dict[int, Ints],
    targets: Floats,
) -> dict[int, int]:
    """Divide each application's allowance among its servers: a multiple-choice knapsack."""
    grouped, applications = allocation.grouped, len(allocation.grouped.mass)
    edge_targets = targets[allocation.objectives.of_edge[:, APPLICATION]]
    starts = np.cumsum([0, *map(len, allowed.values())])
    costs, rows, columns, values, stepped = [], [], [], [], []
    for start, (group, places) in zip(starts, allowed.items(), strict=False):
        edges, options = grouped.edges_of(group), choices[group]
        energy = options.energy[places]
        costs.append((energy - energy.min()) * allocation.loads[group] * grouped.count[group])
        use = options.late[places, :, APPLICATION] * allocation.shares[edges] / edge_targets[edges]
        values.append(use.ravel())
        rows.append(np.tile(grouped.application[edges], len(places)))
        columns.append(np.repeat(start + np.arange(len(places)), use.shape[1]))
        stepped.append(np.full(len(places), bool(grouped.servers[group].speed.steps)))
    size, cost = starts[-1], np.concatenate(costs)
    at_stake = max(sum(own.max() for own in costs), np.finfo(float).tiny)
    places_of_use = np.concatenate(rows), np.concatenate(columns)
    use_rows = sparse.coo_array((np.concatenate(values), places_of_use), (applications, size))
    owners = np.repeat(np.arange(len(allowed)), np.diff(starts))
    one_each = sparse.coo_array(
        (np.ones(size), (owners, np.arange(size))), (len(allowed), size + applications)
    )
    whole = np.concatenate(stepped) & (len(allowed) <= MOST_INTEGER_GROUPS)
    result = milp(
        np.append(cost / at_stake, np.full(applications, PRICE_OF_A_MISS)) * len(allowed),
        constraints=[
            LinearConstraint(sparse.hstack([use_rows, -sparse.eye_array(applications)]), ub=1),
            LinearConstraint(one_each, 1, 1),
        ],
        integrality=np.append(whole, np.zeros(applications)),
        bounds=Bounds(0, np.inf),
        options={"node_limit": 500},  # not a time limit, which would make plans unrepeatable
    )
    taken = np.ones(size) if result.x is None else result.x
    # A blend of settings is rounded to the fastest of them.
    return {
        group: int(places[np.flatnonzero(taken[start : start + len(places)] > 1e-6)[-1]])
        for start, (group, places) in zip(starts, allowed.items(), strict=False)
    }
