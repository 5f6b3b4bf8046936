"""How many requests each server has. No I/O."""

from __future__ import annotations

from lowgear_agent.balancer.routers.haproxy.names import NameMap
from lowgear_agent.balancer.routers.haproxy.snapshot import Snapshot
from lowgear_agent.balancer.routes import Placement, Route


def requests_present(route: Route, names: NameMap, seen: Snapshot) -> dict[Placement, int]:
    """The backend's own queue is shared out evenly among the servers that get traffic."""
    own = seen.backends.get(names.backend(route.application))
    if own is None or not own.is_http:
        return {}
    present, serving = {}, []
    for backend in route.backends:
        if row := seen.server(names.slot(route.application, backend.server)):
            present[route.placement(backend)] = row.open
            if not backend.is_standby:
                serving.append(route.placement(backend))
    for turn, placement in enumerate(serving):
        present[placement] += (own.queued + turn) // len(serving)
    return present
