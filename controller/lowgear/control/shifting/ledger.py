"""The power that the fleet draws, and that it would at full speed. Modelled, and with no I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from lowgear.control.revisions.config import hosts_of
from lowgear.control.sleep.record import HostRecord, Phase
from lowgear.fleet.model import Fleet, Server
from lowgear.planning.power import server_load_figures

ByApplication = Mapping[str, float]


def application_loads(
    fleet: Fleet, rates: ByApplication, work: Mapping[str, float], serving: set[str]
) -> ByApplication | None:
    """Work a second. By the servers' own count where a rate is unknown, and None without that."""
    if all(application.name in rates for application in fleet.applications):
        return {app.name: rates[app.name] * app.mean_work for app in fleet.applications}
    if not serving <= work.keys():
        return None
    factor = sum(work.values()) / sum(application.load for application in fleet.applications)
    return {application.name: factor * application.load for application in fleet.applications}


def powers(
    fleet: Fleet,
    loads: ByApplication,
    shares: Mapping[tuple[str, str], float],
    ladders: Mapping[str, Sequence[float]],
    records: Mapping[str, HostRecord],
) -> dict[str, float]:
    """By server. One that has no ladder is at full speed."""
    work: dict[str, float] = defaultdict(float)
    for (application, name), share in shares.items():
        work[name] += share * loads[application]
    found, known = {}, dict[object, float]()
    for server in fleet.servers:
        phase = records[server.name].phase if server.name in records else Phase.AWAKE
        if server.sleep and phase is not Phase.AWAKE:
            found[server.name] = (
                server.sleep.power if phase is Phase.ASLEEP else server.sleep.wake_power
            )
            continue
        load, ladder = work[server.name], tuple(ladders.get(server.name, [server.speed.max]))
        if (key := (_likeness(server), load, ladder)) not in known:  # like servers are many
            known[key] = server_load_figures(server, load, ladder)[1]
        found[server.name] = known[key]
    return found


def full_speed_powers(fleet: Fleet, loads: ByApplication) -> dict[str, float]:
    """With every host awake, and each application's work divided by their capacity."""
    shares: dict[tuple[str, str], float] = {}
    for application, servers in hosts_of(fleet).items():
        capacities = {server.name: server.usable_cores * server.speed.max for server in servers}
        total = sum(capacities.values())
        shares |= {(application, name): each / total for name, each in capacities.items()}
    return powers(fleet, loads, shares, {}, {})


def _likeness(server: Server) -> object:
    return server.power, server.cores, server.workers, server.speed.min
