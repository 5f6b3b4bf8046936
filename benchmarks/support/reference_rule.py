"""A simpler rule for shifting, with one setting for all series. Lowgear's is measured against it.

1. The base is the highest rate of the last 10 minutes. If the coming 10 minutes were higher a day
   or a week ago, it is that, scaled by how today compares, up to 1.3 times.
2. The margin is the 99.5th percentile of how far the rate has risen above the base within one
   waking time. It is 1.4 until six hours have been seen.
3. It keeps the fewest hosts that hold base × margin, and lets one go only after 10 minutes.
4. They run at the lowest speed that holds the last two minutes' rate × margin.
5. They go to full speed when requests pile up, or once half of the day's allowance is spent. At
   60%, a quarter more hosts are kept.
"""

import math
from collections import deque

import numpy as np

from lowgear.gears.replay.strategies import Wish
from lowgear.gears.shifting.allowance import Allowance

STEP, DAY = 15, 86_400
TEN_MINUTES, TWO_MINUTES, SIX_HOURS = 600 // STEP, 120 // STEP, 21_600 // STEP


class SimpleRule:
    """A `Driver` for a replay."""

    def __init__(self, table):
        self.table, self.allowance = table, Allowance()
        self.loads, self.bases, self.rises, self.margin = [], [], [], 1.4
        self.wishes = deque([int(table.hosts[-1])], maxlen=TEN_MINUTES)

    def wish(self, signs, utilisation):
        table = self.table
        if signs.rates is None:
            return Wish(table.top, table.by_kind(self.wishes[0]), "")
        capacity = table.capacities(signs.rates)
        self.allowance = self.allowance.after(signs.time, signs.spending)
        spent = max(self.allowance.spent().values(), default=0.0)
        if signs.time % STEP == 0:
            self.learn(table.load(signs.rates))
            enough = capacity >= self.bases[-1] * self.margin
            hosts = int(table.hosts[enough.argmax() if enough.any() else table.top])
            self.wishes.append(math.ceil(1.25 * hosts) if spent > 0.6 else hosts)
        awake = table.by_kind(max(self.wishes))
        usable = table.usable_with(signs.ready, awake)
        largest = usable & (table.hosts == table.hosts[usable].max())
        holding = largest & (capacity >= max(self.loads[-TWO_MINUTES:]) * self.margin)
        if spent > 0.5 or signs.present > sum(signs.rates) * table.threshold or not holding.any():
            return Wish(int(np.flatnonzero(largest)[-1]), awake, "")
        return Wish(int(holding.argmax()), awake, "")

    def learn(self, load):
        loads = self.loads
        loads.append(load)
        recent = base = max(*loads[-TEN_MINUTES:], 1e-9)
        for back in (DAY // STEP, 7 * DAY // STEP):
            if len(loads) > back + TEN_MINUTES:
                then = max(*loads[-back - TEN_MINUTES : -back], 1e-9)
                coming = max(loads[-back : -back + TEN_MINUTES])
                base = max(base, coming * min(recent / then, 1.3))
        self.bases.append(base)
        if len(loads) > (waking := math.ceil(self.table.wake_time / STEP) + 1):
            self.rises.append(max(loads[-waking:]) / self.bases[-waking - 1])
        if len(loads) >= SIX_HOURS and len(loads) % TEN_MINUTES == 0:
            self.margin = max(float(np.quantile(self.rises, 0.995)), 1.0)
