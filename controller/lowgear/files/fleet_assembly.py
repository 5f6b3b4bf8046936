"""Turn a fleet file's sections into a Fleet, checking that they agree with each other."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence

from lowgear.files import limits
from lowgear.files.documents.document import Document, Place, Problem
from lowgear.files.documents.validation import check_format, validate
from lowgear.files.fleet_sections import (
    FORMAT,
    ApplicationSection,
    FleetSection,
    PlanningSection,
    ServerSection,
    TraceSection,
)
from lowgear.files.garbage_collection import collector_paused
from lowgear.fleet.model import (
    Application,
    Balancer,
    Fleet,
    PowerFormula,
    PowerTable,
    Renewal,
    Server,
    SpeedRange,
    Trace,
)
from lowgear.text import quoted, suggestion

# Both mappings are keyed by the application's index.
TraceLoader = Callable[[Mapping[int, TraceSection]], Mapping[int, Trace]]
# These keys are for editors and for YAML anchors.
IGNORED_PREFIXES = ("$schema", "x-")


def assemble_fleet(document: Document, load_traces: TraceLoader) -> Fleet:
    with document.explaining(), collector_paused():
        file = _sections_of(document.data)
        _check_size(file.servers)
        _check_unique_names(file)
        _check_references(file)
        _check_listeners(file.applications)
        servers = tuple(
            s for j, entry in enumerate(file.servers) for s in _pool(entry, ("servers", j))
        )
        traces = load_traces({i: a.trace for i, a in enumerate(file.applications) if a.trace})
        applications = tuple(
            _application(entry, traces.get(i), ("applications", i))
            for i, entry in enumerate(file.applications)
        )
    everything = tuple(a.name for a in applications)
    balancers = tuple(
        Balancer(**b.values_for(Balancer, applications=tuple(b.applications or everything)))
        for b in file.balancers
    )
    parts = {"applications": applications, "servers": servers, "balancers": balancers}
    planning = file.planning or PlanningSection.model_validate({})
    asked = {"planning": planning.build(), "gearing": planning.gearing()}
    return Fleet(**file.values_for(Fleet, **asked, **parts))


def _sections_of(data: object) -> FleetSection:
    if not isinstance(data, dict):
        raise Problem((), "this is not a fleet file, which has 'applications' and 'servers'.")
    check_format(data, FORMAT)
    if "routing" in data and "servers" not in data:
        raise Problem((), "this is a policy, where a fleet file is needed. Check the order.")
    ours = {key: value for key, value in data.items() if not key.startswith(IGNORED_PREFIXES)}
    return validate(FleetSection, ours)


def _check_size(entries: Sequence[ServerSection]) -> None:
    servers = placements = 0
    for j, entry in enumerate(entries):
        servers += entry.count or 1
        placements += (entry.count or 1) * len(entry.applications)
        if servers > limits.SERVERS or placements > limits.PLACEMENTS:
            raise Problem(
                ("servers", j),
                f"the fleet passes the limit of {limits.SERVERS:,} servers, or of "
                f"{limits.PLACEMENTS:,} pairs of a server and an application. Split it.",
            )


def _names_of(entry: ServerSection) -> list[str]:
    if entry.count is None:
        return [entry.name]
    return [f"{entry.name}-{number}" for number in range(1, entry.count + 1)]


def _check_unique_names(file: FleetSection) -> None:
    _refuse_repeats("applications", enumerate(a.name for a in file.applications))
    _refuse_repeats("balancers", enumerate(b.name for b in file.balancers))
    _refuse_repeats("servers", ((j, n) for j, s in enumerate(file.servers) for n in _names_of(s)))


def _refuse_repeats(key: str, names: Iterable[tuple[int, str]]) -> None:
    seen: set[str] = set()
    for index, name in names:
        if name in seen:
            message = f"the name {quoted(name)} is already used above. Rename one of them."
            raise Problem((key, index, "name"), message)
        if len(name) > limits.NAME_LENGTH:
            message = f"with its number, a name may have at most {limits.NAME_LENGTH} characters."
            raise Problem((key, index, "name"), message)
        seen.add(name)


def _check_references(file: FleetSection) -> None:
    known = {application.name: i for i, application in enumerate(file.applications)}
    for j, server in enumerate(file.servers):
        _check_known(server.applications, known, ("servers", j, "applications"))
        for name in server.ports.keys() - server.applications:
            hint = suggestion(name, server.applications)
            raise Problem(("servers", j, "ports", name), f"this server does not host it. {hint}")
    for k, balancer in enumerate(file.balancers):
        _check_known(balancer.applications or [], known, ("balancers", k, "applications"))
    hosted = {name for server in file.servers for name in server.applications}
    for name, i in known.items():
        if name not in hosted:
            message = f"no server may host {quoted(name)}. Add it to a server's 'applications'."
            raise Problem(("applications", i), message)


def _check_known(names: Sequence[str], known: Collection[str], place: Place) -> None:
    seen: set[str] = set()
    for index, name in enumerate(names):
        if name not in known:
            message = f"there is no application {quoted(name)}. {suggestion(name, known)}"
            raise Problem((*place, index), message)
        if name in seen:
            raise Problem((*place, index), f"{quoted(name)} is listed twice. Keep one.")
        seen.add(name)


def _check_listeners(applications: Sequence[ApplicationSection]) -> None:
    owners: dict[object, str] = {}
    for i, entry in enumerate(applications):
        owner = owners.setdefault(entry.listen.build(), entry.name) if entry.listen else entry.name
        if owner != entry.name:
            message = f"{quoted(owner)} already listens there. Use another address or port."
            raise Problem(("applications", i, "listen"), message)


def _application(entry: ApplicationSection, trace: Trace | None, place: Place) -> Application:
    traffic: Renewal | Trace
    if trace and not (entry.interarrival or entry.work):
        traffic = trace
    elif entry.interarrival and entry.work and not trace:
        traffic = Renewal(**entry.values_for(Renewal))
    else:
        raise Problem(place, "give either both 'interarrival' and 'work', or 'trace'.")
    return Application(**entry.values_for(Application, traffic=traffic))


def _pool(entry: ServerSection, place: Place) -> Iterator[Server]:
    values = entry.values_for(Server)
    _check_covered(values["speed"], values["power"], place)
    _check_beside_idle(Server(**values), place)
    for name, address in zip(_names_of(entry), _addresses_of(entry, place), strict=True):
        values.update(name=name, address=address)
        yield Server(**values)


def _check_covered(speed: SpeedRange, power: PowerFormula | PowerTable, place: Place) -> None:
    if isinstance(power, PowerTable):
        lowest, highest = power.loaded[0][0], power.loaded[-1][0]
        if lowest > speed.min or highest < speed.max:
            raise Problem(
                (*place, "power", "loaded"),
                f"the table covers speeds {lowest:g} to {highest:g}, but the server runs from "
                f"{speed.min:g} to {speed.max:g}. Add the missing watts, or narrow 'speed'.",
            )


def _check_beside_idle(server: Server, place: Place) -> None:
    idle = server.idle_power
    if server.active_power < idle:
        raise Problem(
            (*place, "power", "active"),
            f"{server.active_power:g} is below the idle power, {idle:g}. Give the watts of the "
            "whole server, and not only what a request adds.",
        )
    if server.unused_power > idle:
        raise Problem(
            (*place, "sleep", "power"),
            f"{server.unused_power:g} is above the idle power, {idle:g}, so sleep would save "
            "nothing. Correct it, or remove 'sleep'.",
        )


def _addresses_of(entry: ServerSection, place: Place) -> Sequence[str | None]:
    count = entry.count or 1
    if entry.address and (count > 1 or entry.addresses):
        message = "give either one server an 'address', or a pool its 'addresses'."
        raise Problem((*place, "address"), message)
    if entry.addresses is None:
        return [entry.address] * count
    if len(entry.addresses) != count or len(set(entry.addresses)) != count:
        raise Problem(
            (*place, "addresses"),
            f"'count' is {count}, but {len(set(entry.addresses))} different addresses stand "
            f"in this list of {len(entry.addresses)}. Give each server its own.",
        )
    return entry.addresses
