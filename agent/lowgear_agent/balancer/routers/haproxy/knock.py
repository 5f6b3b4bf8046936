"""A connection of the agent's own to a server that was drained, and may have slept.

HAProxy's word on it is as old as its last check, and it has none on a server without `check`.
"""

from __future__ import annotations

from collections.abc import Collection
from ipaddress import ip_address

from lowgear_agent.balancer.health_checks import probe
from lowgear_agent.balancer.routers.haproxy.snapshot import ServerRow, Slot, Snapshot
from lowgear_agent.balancer.routes import Endpoint

_WITNESSES = 3


async def knock(seen: Snapshot, slots: Collection[Slot]) -> dict[Slot, str]:
    """Why each one failed that did.

    HAProxy may reach what the agent cannot, as from a container. So a failure counts for nothing
    if the agent cannot reach the servers in use either.
    """
    asked = {slot: at for slot in slots if (row := seen.server(slot)) and (at := _endpoint(row))}
    results = await probe(list(set(asked.values())))
    failed = {slot: why for slot, at in asked.items() if (why := results.get(at))}
    witnesses = {name: _in_use(seen, name, slots) for name in {slot.backend for slot in failed}}
    results = await probe(list({at for some in witnesses.values() for at in some}))
    blind = {name for name, some in witnesses.items() if some and all(map(results.get, some))}
    return {slot: why for slot, why in failed.items() if slot.backend not in blind}


def _in_use(seen: Snapshot, backend: str, suspects: Collection[Slot]) -> list[Endpoint]:
    rows = seen.backends[backend].servers.items()
    serving = (r for n, r in rows if r.weight and not (r.fault or Slot(backend, n) in suspects))
    return [at for row in serving if (at := _endpoint(row))][:_WITNESSES]


def _endpoint(row: ServerRow) -> Endpoint | None:
    host, _, port = row.address.rpartition(":")
    try:
        endpoint = Endpoint(ip_address(host.strip("[]")), int(port), "tcp")
    except ValueError:
        return None
    return endpoint if endpoint.port else None  # without one, HAProxy uses the client's
