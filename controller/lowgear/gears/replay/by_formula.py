"""The strategies whose power needs no simulation. All are mean watts of one set of gears."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.fleet.rates import Rates
from lowgear.gears.table import GearTable


class Baselines(NamedTuple):
    full_speed: float  # every host on
    static: float  # the cheapest gear that holds every row, with its unused hosts asleep
    oracle: float  # the cheapest gear that holds each row, with waking free
    overloaded: Floats  # by row: the rates, over what the highest gear holds
    backlog: float  # about the most requests that pile up even in that gear


def baselines(table: GearTable, rates: Rates) -> Baselines:
    """Where no gear holds the rates, the highest stands in."""
    rows = np.column_stack([rates.by_application[name] for name in table.set.applications])
    distinct, row_of = np.unique(rows, axis=0, return_inverse=True)
    shares = np.bincount(row_of.ravel(), np.diff(rates.edges)) / rates.duration
    mean_power, always = np.zeros(len(table.hosts)), np.ones(len(table.hosts), bool)
    oracle, overloaded, saturated = 0.0, [], []
    for row, share in zip(distinct, shares, strict=True):
        saturated.append(float(table.usage(row, table.saturates).min()))
        power = table.resting_power + table.working_power(row / max(saturated[-1], 1.0))
        mean_power += share * power
        holding = table.usage(row, table.holds) <= 1
        holding[table.top] = True
        always &= holding
        oracle += share * power[holding].min()
        overloaded.append(table.usage(row, table.holds_whole).min())
    all_on = table.totals @ [kind.idle_power for kind in table.kinds]
    full_speed = all_on + mean_power[-1] - table.resting_power[-1]
    requests = rows.sum(axis=1) * np.diff(rates.edges) / table.compression
    return Baselines(
        float(full_speed),
        float(mean_power[always].min()),
        float(oracle),
        np.array(overloaded)[row_of.ravel()],
        _backlog(requests, np.array(saturated)[row_of.ravel()]),
    )


def _backlog(requests: Floats, saturated: Floats) -> float:
    """Both are by row. A quiet row is taken to clear no more than its own number."""
    growth = np.cumsum(requests * (1 - 1 / np.maximum(saturated, 0.5)))
    return float((growth - np.minimum.accumulate(np.minimum(growth, 0.0))).max())
