"""Remove what a kernel router left in force, and nothing else."""

from __future__ import annotations

import asyncio
from pathlib import Path

from lowgear_agent.balancer.routers.claim import Claim
from lowgear_agent.balancer.routers.ipvs.services import IpvsChange
from lowgear_agent.balancer.routers.nft.table import DESCRIPTION, remove_table, table_exists


def remove_rules(state_dir: Path, *, dry_run: bool) -> list[str]:
    """Does nothing for a server's state directory, even on a host that is also a balancer."""
    claim = Claim(state_dir)
    router = claim.recorded_router()
    if router is None:
        return []
    claim.lock()
    try:
        removed = []
        if table_exists():
            removed.append(DESCRIPTION)
            if not dry_run:
                remove_table()
        if router == "ipvs":
            removed += asyncio.run(_remove_services(dry_run))
        if not dry_run:
            claim.forget()
    finally:
        claim.unlock()
    return [f"{'would remove' if dry_run else 'removed'} {thing}" for thing in removed]


async def _remove_services(dry_run: bool) -> list[str]:
    from lowgear_agent.balancer.routers.ipvs.kernel import (
        Ipvs,
    )  # pyroute2 is installed on Linux only

    ipvs = Ipvs()
    try:
        services = sorted((await ipvs.listing()).ours) if ipvs.is_loaded() else []
        if not dry_run:
            await ipvs.perform(IpvsChange("delete", service) for service in services)
    finally:
        ipvs.close()
    return [f"the IPVS service with mark {service.mark:#x}" for service in services]
