"""The least-requests rule, for a router that picks in the agent itself. No I/O."""

from __future__ import annotations

from collections import Counter

from lowgear_agent.balancer.routes import Backend, Placement, Route


class OpenRequests:
    """Counts under any kind of route, so that a change to least requests starts from the truth."""

    def __init__(self) -> None:
        self._open: Counter[Placement] = Counter()
        self._last_pick: dict[Placement, int] = {}
        self._picks = 0

    def least(self, route: Route) -> Backend:
        """One with none open, or else the least (open + 1) / weight.

        A tie goes to the one that was picked longest ago.
        """

        def rank(backend: Backend) -> tuple[float, int]:
            placement = route.placement(backend)
            count = self._open[placement]
            return (count + 1) / backend.weight if count else 0.0, self._last_pick.get(placement, 0)

        return min((backend for backend in route.backends if backend.weight), key=rank)

    def count(self, placement: Placement) -> int:
        return self._open[placement]

    def begin(self, placement: Placement) -> None:
        self._picks += 1
        self._last_pick[placement] = self._picks
        self._open[placement] += 1

    def end(self, placement: Placement) -> None:
        self._open[placement] -= 1
