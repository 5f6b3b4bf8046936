"""From the trials of single servers to each objective's late share, with its variance."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.certified.sampling.allocation import Allocation
from lowgear.planning.objectives import APPLICATION, SERVER
from lowgear.simulation import statistics
from lowgear.simulation.statistics import Shares
from lowgear.simulation.trial import TrialResult

LEAST_APPLICATION_BURST = 2.5  # requests; assumed even of an application that is rare on a server


def estimate(allocation: Allocation, results: Mapping[int, TrialResult], levels: Floats) -> Shares:
    """By objective, from each result's first ladder. Groups without a result count as never late.

    Groups are simulated independently, so their variances add.
    """
    objectives, weights = allocation.objectives, allocation.weights
    late, variance, requests, batches = np.zeros((4, *weights.shape))
    for group, result in results.items():
        edges = allocation.grouped.edges_of(group)
        values, errors = statistics.ratio(np.moveaxis(result.late[0], 2, 0), result.done)
        errors *= weights[edges].T[..., None]
        late[edges] = values.T
        # Applications on one server delay each other, so their errors are added batch by batch.
        variance[edges.start, SERVER] = statistics.variance(errors[SERVER].sum(axis=0))
        variance[edges, APPLICATION] = statistics.variance(errors[APPLICATION])
        requests[edges] = result.done.sum(axis=1)[:, None]
        batches[edges] = result.done.shape[1]
    return Shares(
        value=np.minimum(objectives.total(weights * late), 1.0),
        variance=objectives.total(variance),
        requests=objectives.effective_requests(weights, requests),
        batches=objectives.total(weights * batches),
        prior_cluster=prior_burst_size(allocation, levels),
    )


def prior_burst_size(allocation: Allocation, levels: Floats) -> Floats:
    """By objective: how many late requests to expect in a burst, when a run shows too few to tell.

    A burst lasts about half a relaxation time. A run can miss every burst, so to assume small
    ones would certify a nearly full server too easily.
    """
    by_group = np.maximum(allocation.relaxation.requests(levels) / 2, statistics.PRIOR_CLUSTER)
    of_server = by_group[allocation.grouped.group]
    of_application = np.maximum(of_server * allocation.simulated_part, LEAST_APPLICATION_BURST)
    by_edge = np.column_stack([of_server, of_application])
    return np.maximum(allocation.objectives.total(allocation.weights * by_edge), 1.0)
