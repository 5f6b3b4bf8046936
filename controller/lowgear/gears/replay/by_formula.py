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


def baselines(table: GearTable, rates: Rates) -> Baselines:
    """Where no gear holds the rates, the highest stands in."""
    rows = np.column_stack([rates.by_application[name] for name in table.set.applications])
    distinct, row_of = np.unique(rows, axis=0, return_inverse=True)
    shares = np.bincount(row_of.ravel(), np.diff(rates.edges)) / rates.duration
    mean_power = table.resting_power + table.working_power(shares @ distinct)
    always, oracle, overloaded = np.ones(len(mean_power), bool), 0.0, []
    for row, share in zip(distinct, shares, strict=True):
        holding = table.usage(row, table.holds) <= 1
        holding[table.top] = True
        always &= holding
        oracle += share * (table.resting_power + table.working_power(row))[holding].min()
        overloaded.append(table.usage(row, table.holds_whole).min())
    all_on = table.totals @ [kind.idle_power for kind in table.kinds]
    full_speed = all_on + mean_power[-1] - table.resting_power[-1]
    return Baselines(
        float(full_speed),
        float(mean_power[always].min()),
        float(oracle),
        np.array(overloaded)[row_of.ravel()],
    )
