"""Undo what a router left in force, and nothing else."""

from __future__ import annotations

import asyncio
from contextlib import closing
from pathlib import Path

from lowgear_agent.balancer.routers.haproxy.originals import restore_weights
from lowgear_agent.balancer.routers.ipvs.services import IpvsChange
from lowgear_agent.balancer.routers.lock import RouterLock
from lowgear_agent.balancer.routers.nft.table import DESCRIPTION, remove_table, table_exists


def restore_router(state_dir: Path, *, dry_run: bool = False) -> list[str]:
    """Remove the rules of the balancer that used this directory. Returns a line for each thing.

    It does nothing for a server's directory, even on a host that is also a balancer.
    """
    lock = RouterLock(state_dir)
    router = lock.recorded_router()
    if router is None:
        return []
    if router == "haproxy":
        return asyncio.run(restore_weights(state_dir, lock, dry_run=dry_run))
    lock.acquire()
    try:
        removed = []
        if table_exists():
            removed.append(DESCRIPTION)
            if not dry_run:
                remove_table()
        if router == "ipvs":
            removed += asyncio.run(_remove_services(dry_run))
        if not dry_run:
            lock.forget()
    finally:
        lock.release()
    return [f"{'would remove' if dry_run else 'removed'} {thing}" for thing in removed]


async def _remove_services(dry_run: bool) -> list[str]:
    # pyroute2 is installed on Linux only.
    from lowgear_agent.balancer.routers.ipvs.kernel import Ipvs

    with closing(Ipvs()) as ipvs:
        services = sorted((await ipvs.listing()).ours) if ipvs.is_loaded() else []
        if not dry_run:
            await ipvs.perform(IpvsChange("delete", service) for service in services)
    return [f"the IPVS service with mark {service.mark:#x}" for service in services]
