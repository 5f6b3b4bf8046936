"""Take out of a run's late counts the part that its luck with the load explains.

A batch that happens to get more work has more late requests. Its surplus of work is known to be 0
on average, so subtracting that effect keeps the mean, and about halves the variance on a busy
server. Each batch's slope is fitted to the other batches alone, since a slope that had seen the
batch would bias the result.
"""

from __future__ import annotations

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.simulation.jit import compiled

# With fewer batches, or fewer late requests in each, the slope would only add noise.
FEWEST_BATCHES, FEWEST_LATE = 12, 5
LEAST_VARIANCE = 1e-12


@compiled
def add_work(totals: Floats, boundaries: Floats, times: Floats, works: Floats) -> None:
    """To each batch, the work that arrives between its boundaries."""
    places = np.searchsorted(times, boundaries)
    for batch in range(len(totals)):
        totals[batch] += works[places[batch] : places[batch + 1]].sum()


@compiled
def control_for_work(late: Floats, done: Floats, surplus: Floats) -> None:
    """Adjust `late`, by setting, feed, batch and threshold. `done` is by feed and batch."""
    if len(surplus) >= FEWEST_BATCHES:
        for setting, feed, column in np.ndindex(late.shape[0], late.shape[1], late.shape[3]):
            _control(late[setting, feed, :, column], done[feed], surplus)


@compiled
def _control(late: Floats, done: Floats, surplus: Floats) -> None:
    others, raw = len(surplus) - 1, late.copy()
    all_late, all_done, all_surplus = raw.sum(), done.sum(), surplus.sum()
    by_late, by_done, squares = (raw * surplus).sum(), (done * surplus).sum(), (surplus**2).sum()
    for batch, own in enumerate(surplus):
        usual, mean = (all_late - raw[batch]) / others, (all_surplus - own) / others
        variance = (squares - own**2) / others - mean**2
        if usual >= FEWEST_LATE and variance > LEAST_VARIANCE:
            # The covariance of the surplus with late − share·done, whose mean is 0.
            share = (all_late - raw[batch]) / (all_done - done[batch])
            covariance = by_late - raw[batch] * own - share * (by_done - done[batch] * own)
            late[batch] = max(raw[batch] - covariance / others / variance * own, 0.0)
