"""What stands between a running HAProxy and Lowgear, and the lines to add."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from lowgear_agent.balancer.routers.haproxy.config_file import ConfigFiles, read_config
from lowgear_agent.balancer.routers.haproxy.late_counts import parse_table
from lowgear_agent.balancer.routers.haproxy.runtime_api import RuntimeApi
from lowgear_agent.balancer.routers.haproxy.snapshot import (
    BackendRow,
    read_http_frontends,
    read_snapshot,
)
from lowgear_agent.balancer.routers.haproxy.weights import (
    FOR_LEAST_REQUESTS,
    FOR_SHARES,
    algorithm_of,
)
from lowgear_proto.haproxy_lines import TABLE, TABLE_LINES, counting_lines

_REDISPATCH = "option redispatch 1"
_KEEP_IDLE = "option idle-close-on-response"


@dataclass(frozen=True)
class BackendFindings:
    name: str
    servers: Sequence[str]
    algorithm: str | None
    balancing: str | None  # the fleet file's word for it; None if Lowgear cannot use it
    notes: Sequence[str]
    lines: Sequence[str]  # to add to it


@dataclass(frozen=True)
class HaproxyFindings:
    backends: Sequence[BackendFindings]
    notes: Sequence[str]
    obstacles: Sequence[str]
    additions: str  # for the configuration, by section


async def examine_haproxy(socket: Path, config_paths: Sequence[Path]) -> HaproxyFindings:
    api = RuntimeApi(socket)
    await api.require_admin()
    seen, config = await read_snapshot(api), await read_config(api, config_paths)
    has_table = parse_table(await api.ask(f"show table {TABLE}")) is not None
    backends = [_examine(name, row, config) for name, row in seen.backends.items() if row.servers]
    notes, obstacles = [], []
    if config.unreadable:
        notes.append(
            f"Cannot read HAProxy's configuration ({config.unreadable}), so it may have some of "
            "the lines below already. Name it with --haproxy-config."
        )
    if not any(backend.balancing for backend in backends):
        obstacles.append(
            "No backend has servers, and `balance roundrobin`, `random(1)` or `leastconn`."
        )
    additions = _additions(await read_http_frontends(api), backends, config, has_table=has_table)
    return HaproxyFindings(backends, notes, obstacles, additions)


def _examine(name: str, row: BackendRow, config: ConfigFiles) -> BackendFindings:
    algorithm = algorithm_of(name, row, config)
    kinds = dict.fromkeys(FOR_SHARES, "random") | dict.fromkeys(
        FOR_LEAST_REQUESTS, "least-requests"
    )
    balancing, notes, lines = kinds.get(algorithm or ""), [], []
    if balancing is None:
        notes.append("Lowgear needs `balance roundrobin` or `random(1)`, or else `leastconn`.")
    if unchecked := [server for server, each in row.servers.items() if each.is_unchecked]:
        notes.append(f"Nothing would notice the death of {', '.join(unchecked)}. Add `check`.")
    if not row.is_http:
        notes.append("In TCP mode it routes connections, and cannot count late requests.")
    if sticky := config.sticks_by(name):
        notes.append(f"Requests that `{sticky}` keeps on a server ignore the weights, and a drain.")
    if config.setting(name, "option redispatch") != [_REDISPATCH]:
        lines += ["# A reload takes dead servers for living ones, so retry elsewhere.", _REDISPATCH]
    own = config.own.get(name, ())
    if row.is_http and not any(line.endswith(f"table {TABLE}") for line in own):
        taken = re.findall(r"track-sc(\d)", " ".join(chain(own, *config.frontends.values())))
        if free := sorted({"0", "1", "2"}.difference(taken)):
            lines += [
                "# Count late requests. Routing works without.",
                *counting_lines(int(free[-1])),
            ]
        else:
            notes.append("Its three sticky counters are taken, so it cannot count late requests.")
    return BackendFindings(name, list(row.servers), algorithm, balancing, notes, lines)


def _additions(
    frontends: Sequence[str],
    backends: Sequence[BackendFindings],
    config: ConfigFiles,
    *,
    has_table: bool,
) -> str:
    sections: dict[str, list[str]] = {}

    def add(kind: str, name: str, lines: Sequence[str]) -> None:
        heading = f"{'listen' if name in config.listens else kind} {name}"
        sections.setdefault(heading, [heading]).extend(lines)

    for name in frontends:  # not in `defaults`, where it makes each TCP proxy warn
        if _KEEP_IDLE not in config.frontends.get(name, ()):
            why = "# Or a reload can fail a request that is on its way over a kept connection."
            add("frontend", name, [why, _KEEP_IDLE])
    for backend in backends:
        if backend.lines:
            add("backend", backend.name, backend.lines)
    texts = ["\n    ".join(lines) for lines in sections.values()]
    return "\n\n".join(texts if has_table else [*texts, "\n".join(TABLE_LINES)])
