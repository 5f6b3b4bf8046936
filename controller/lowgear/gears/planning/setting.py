"""Some hosts of each kind at some speeds, with the weights or shares that balancers give them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lowgear.fleet.model import Fleet, Floats, Ints
from lowgear.fleet.policy import MOST_WEIGHT
from lowgear.planning.groups import Group

MOST_SIMULATED = 32  # hosts. More are tested through a sample of this many
_EVENING_ROUNDS = 100
_MOST_LOSSES = 2  # that are simulated, of those that take the most capacity


@dataclass(frozen=True, eq=False)
class HostSetting:
    fleet: Fleet
    kinds: Sequence[Group]
    counts: Ints  # by kind
    speeds: Floats  # by kind
    parts: Floats  # by application and kind: each host's weight, or a multiple of its share

    @classmethod
    def even(
        cls, fleet: Fleet, kinds: Sequence[Group], counts: Ints, speeds: Floats
    ) -> HostSetting:
        """Weights go by capacity. Shares make all hosts as busy as each other at the peak."""
        hosted = [[a.name in kind[0].applications for kind in kinds] for a in fleet.applications]
        capacity = np.array([kind[0].usable_cores for kind in kinds]) * speeds
        setting = cls(fleet, kinds, counts, speeds, np.array(hosted) * (counts > 0) * capacity)
        if not setting.serves_all:
            return setting
        if fleet.balancing == "random":
            return replace(setting, parts=setting._evened(setting.peak_rates))
        scaled = np.ceil(
            MOST_WEIGHT * setting.parts / setting.parts.max(axis=1, keepdims=True) - 1e-9
        )
        return replace(setting, parts=scaled / np.gcd.reduce(scaled.astype(int), 1, keepdims=True))

    @property
    def peak_rates(self) -> Floats:
        return np.array([application.rate for application in self.fleet.applications])

    @property
    def serves_all(self) -> bool:
        return bool((self.parts @ self.counts > 0).all())

    @cached_property
    def capacities(self) -> Floats:
        """By kind: the work a second that one host can do."""
        return np.asarray(np.array([kind[0].usable_cores for kind in self.kinds]) * self.speeds)

    def shares(self, rates: Floats) -> Floats:
        """By application and kind: what each host gets. Least requests evens the load by itself."""
        if self.fleet.balancing == "random":
            return self._normalised(self.parts)
        return self._evened(rates)

    def saturation(self, rates: Floats) -> float:
        """The factor on those rates at which some host is always busy."""
        return 1 / float(self._utilisations(self.shares(rates), rates).max())

    def after_losses(self, spare: int) -> Iterator[HostSetting]:
        """The worst ways to lose that many hosts: those of one kind first, then the largest."""
        serving = np.flatnonzero(self.counts) if spare else np.empty(0, int)
        by_size = serving[np.argsort(-self.capacities[serving], kind="stable")]
        found = []
        # The largest kind of each set of applications stands for the smaller ones.
        for first in {frozenset(self.kinds[k][0].applications): k for k in by_size[::-1]}.values():
            sharing = self.parts[self.parts[:, first] > 0].sum(axis=0)
            order = [first, *(k for k in by_size if k != first and sharing[k])]
            lost = np.repeat(order, self.counts[order])[:spare]
            found.append(
                replace(self, counts=self.counts - np.bincount(lost, minlength=len(self.kinds)))
            )
        found.sort(key=lambda each: each.serves_all and each.saturation(self.peak_rates))
        return iter(found[:_MOST_LOSSES])

    def sample(self) -> HostSetting:
        """A smaller setting with the same proportions, if this one is large.

        At the same utilisation, more hosts behind a balancer are late no more often than fewer.
        """
        total = int(self.counts.sum())
        if total <= MOST_SIMULATED:
            return self
        places = ((np.arange(MOST_SIMULATED) + 0.5) * total / MOST_SIMULATED).astype(int)
        picked = np.searchsorted(np.cumsum(self.counts), places, side="right")
        smaller = replace(self, counts=np.bincount(picked, minlength=len(self.kinds)))
        return smaller if smaller.serves_all else self

    @property
    def signature(self) -> bytes:
        """Equal for settings that simulate alike."""
        used = self.counts > 0
        shares = self._normalised(self.parts * used).round(9)
        return b"".join(each.tobytes() for each in (self.counts, self.speeds * used, shares))

    def _normalised(self, parts: Floats) -> Floats:
        return np.asarray(parts / (parts @ self.counts)[:, None])

    def _utilisations(self, shares: Floats, rates: Floats) -> Floats:
        works = np.array([application.mean_work for application in self.fleet.applications])
        return np.asarray((rates * works) @ shares / self.capacities * (self.counts > 0))

    def _evened(self, rates: Floats) -> Floats:
        shares = self._normalised((self.parts > 0) * self.capacities)
        for _ in range(_EVENING_ROUNDS if len(rates) > 1 else 0):
            busy = self._utilisations(shares, rates)
            shares = self._normalised(shares / np.where(busy > 0, busy, 1))
        return shares
