"""Write the table through `nft`, read it back, and notice when someone else changes it."""

from __future__ import annotations

import json
import logging
import os
import shutil
import subprocess
from collections import Counter
from collections.abc import Sequence

from lowgear_agent.balancer.routers.nft import batch, netlink
from lowgear_agent.balancer.routers.nft.rules import Chains, Json, backend_chain
from lowgear_agent.balancer.routes import Placement, Route
from lowgear_agent.errors import AgentError

log = logging.getLogger(__name__)

DESCRIPTION = f"the nftables table inet {batch.TABLE}"
_NFT_SECONDS = 60


class NftTable:
    """Its methods block."""

    def __init__(self) -> None:
        self._chains: Chains | None = None  # as last written
        self._as_read_back: dict[str, list[bytes]] = {}
        self._generation = 0  # at which the table was last seen intact
        self._readings: dict[str, int] = {}
        self._totals: Counter[str] = Counter()

    def open(self) -> None:
        """Check that nftables can be used. What an earlier run counted is not ours to report."""
        _find_nft()
        self._readings = netlink.counters()

    def write(self, chains: Chains) -> None:
        if self._chains is not None and self._is_intact():
            commands = batch.update(self._chains, chains)
        else:
            self._read_counters()
            commands = batch.rebuild(netlink.rules(), self._readings, chains)
        if commands:
            _run(commands)
            self._read_back(chains)
        self._chains = chains

    def repair(self) -> bool:
        """Write the table again if it is not as we left it, and say whether that was needed."""
        if self._chains is None or self._is_intact():
            return False
        self.write(self._chains)
        log.warning("Rebuilt %s: another program had changed it", DESCRIPTION)
        return True

    def connections(self, routes: Sequence[Route]) -> dict[Placement, int]:
        self._read_counters()
        placements = (route.placement(backend) for route in routes for backend in route.backends)
        return {placement: self._totals[backend_chain(placement)] for placement in placements}

    def _is_intact(self) -> bool:
        generation = netlink.generation()
        if generation != self._generation and netlink.rules() != self._as_read_back:
            return False
        self._generation = generation
        return True

    def _read_back(self, chains: Chains) -> None:
        generation, found = netlink.generation(), netlink.rules()
        expected = {name: len(chain.rules) for name, chain in chains.items()}
        if {name: len(rules) for name, rules in found.items()} != expected:
            raise AgentError(f"{DESCRIPTION} did not read back as written; is a firewall loading?")
        self._generation, self._as_read_back = generation, found
        self._readings = {name: count for name, count in self._readings.items() if name in chains}

    def _read_counters(self) -> None:
        """The totals run from this agent's start, and never fall when a counter is reset."""
        readings = netlink.counters()
        for name, count in readings.items():
            last = self._readings.get(name, 0)
            self._totals[name] += count - last if count >= last else count
        self._readings = readings


def table_exists() -> bool:
    return bool(netlink.rules())


def remove_table() -> None:
    _run(batch.REMOVAL)


def _run(commands: list[Json]) -> None:
    try:
        done = subprocess.run(
            [_find_nft(), "--json", "--file", "-"],
            input=json.dumps({"nftables": commands}),
            capture_output=True,
            text=True,
            timeout=_NFT_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise AgentError(f"Cannot run nft: {error}") from error
    if done.returncode:
        cause = done.stderr.strip().partition("\n")[0] or f"exit status {done.returncode}"
        raise AgentError(f"nft refused the change to {DESCRIPTION}: {cause}")


def _find_nft() -> str:
    path = shutil.which("nft", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"]))
    if path is None:
        raise AgentError("This router needs the nft command. Install the nftables package.")
    return path
