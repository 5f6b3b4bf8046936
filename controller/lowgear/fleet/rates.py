"""Recorded demand: each application's requests a second, over hours or weeks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from lowgear.fleet.model import Floats


@dataclass(frozen=True, eq=False)
class Rates:
    """Row i holds from `edges[i]` until `edges[i + 1]`. Get one from `load_rates`."""

    edges: Floats  # ascending seconds from the first row, so they start at 0
    by_application: Mapping[str, Floats]  # for every application of the fleet; finite, 0 or more
    start: datetime | None = None  # of the first row, if the file has dates
    notes: tuple[str, ...] = ()  # what the reader had to assume, for the user

    @property
    def duration(self) -> float:
        return float(self.edges[-1])

    @property
    def peak(self) -> float:
        """The highest row, summed over the applications."""
        return float(np.sum(list(self.by_application.values()), axis=0).max())

    def compressed(self, factor: float) -> Rates:
        """The same rows, each held for that many times less long."""
        return replace(self, edges=self.edges / factor)
