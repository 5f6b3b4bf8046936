"""Proofs that no plan can exist, with what would change that."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import gammaincc, ndtr

from lowgear.errors import InfeasibleError
from lowgear.fleet.model import Application, Floats, Ints, Objective, Trace
from lowgear.planning.layout import Layout, shortlist


def least_loading_shares(layout: Layout) -> Floats:
    """The shares that least load the fullest server at full speed. Refuses an overloaded fleet."""
    shares, worst, blame = _minimise_worst(layout, _utilisation_rows(layout))
    if worst >= 1 - 1e-9:
        raise InfeasibleError(_overload(layout, np.flatnonzero(blame > 1e-9), worst))
    return shares


def require_reachable_objectives(layout: Layout) -> None:
    """Refuse a fleet whose requests are too often late even alone on a server at full speed."""
    fleet, edges = layout.fleet, np.arange(len(layout.group))
    server_slos = [fleet.objective_of(server) for server in layout.servers]
    application_slos = [application.slo for application in fleet.applications]
    on_server = _late_alone(layout, [server_slos[group] for group in layout.group])
    on_application = _late_alone(layout, [application_slos[i] for i in layout.application])
    if max(on_server.max(), on_application.max()) < 1:
        return
    # Each row is positive where its objective is missed.
    request_share = layout.rate / layout.by_group(layout.rate)[layout.group]
    rows = sparse.vstack(
        [
            sparse.coo_array((request_share * (on_server - 1), (layout.group, edges))),
            sparse.coo_array((on_application - 1, (layout.application, edges))),
        ]
    )
    _, worst, blame = _minimise_worst(layout, rows, within_capacity=True)
    if worst > 1e-7:
        groups = len(layout.groups)
        excess = np.maximum(
            np.where(blame[layout.group] > 1e-9, on_server, 0),
            np.where(blame[groups + layout.application] > 1e-9, on_application, 0),
        )
        edge = int(np.argmin(np.where(excess > 1, excess, np.inf)))  # the easiest to mend
        own = excess[edge] == on_application[edge]
        slo = application_slos[layout.application[edge]] if own else server_slos[layout.group[edge]]
        assert slo is not None
        raise InfeasibleError(_too_slow(layout, edge, slo))


def share_at_least(application: Application, work: float) -> float:
    """The share of an application's requests that need this much work or more."""
    if isinstance(application.traffic, Trace):
        return float(np.mean(application.traffic.works >= work))
    mean, scv = application.mean_work, application.work_scv
    if scv == 0:
        return float(mean >= work)
    if application.traffic.work.kind == "lognormal":
        variance = math.log1p(scv)
        return float(ndtr((math.log(mean / work) - variance / 2) / math.sqrt(variance)))
    return float(gammaincc(1 / scv, work / (mean * scv)))


def _late_alone(layout: Layout, objectives: list[Objective | None]) -> Floats:
    """Each edge's late share without any waiting, as a multiple of what is allowed."""
    applications = layout.fleet.applications
    return np.array(
        [
            share_at_least(applications[i], slo.threshold * layout.max_speed[g]) / slo.violation
            if slo
            else 0.0
            for g, i, slo in zip(layout.group, layout.application, objectives, strict=True)
        ]
    )


def _utilisation_rows(layout: Layout) -> sparse.coo_array:
    values = layout.load / layout.capacity[layout.group]
    places = layout.group, np.arange(len(values))
    return sparse.coo_array((values, places), (len(layout.groups), len(values)))


def _minimise_worst(
    layout: Layout, rows: sparse.coo_array, *, within_capacity: bool = False
) -> tuple[Floats, float, Floats]:
    """The shares with the least largest row, that value, and how much each row is to blame."""
    edges, count = len(layout.group), rows.shape[0]
    blocks, limits = [[rows, -np.ones((count, 1))]], np.zeros(count)
    if within_capacity:
        blocks.append([_utilisation_rows(layout), None])
        limits = np.append(limits, np.ones(len(layout.groups)))
    places = layout.application, np.arange(edges)
    result = linprog(
        np.append(np.zeros(edges), 1.0),
        A_ub=sparse.block_array(blocks),
        b_ub=limits,
        A_eq=sparse.coo_array((np.ones(edges), places), (len(layout.mass), edges + 1)),
        b_eq=layout.mass,
        bounds=[(0, None)] * edges + [(-1, None)],
    )
    if not result.success:  # numerical trouble proves nothing
        return layout.equal_shares(), -1.0, np.zeros(count)
    shares = layout.normalised(np.maximum(result.x[:edges], 0))
    return shares, float(result.fun), -result.ineqlin.marginals[:count]


def _overload(layout: Layout, groups: Ints, utilisation: float) -> str:
    elsewhere = layout.by_application(np.isin(layout.group, groups, invert=True).astype(float))
    confined = [a for i, a in enumerate(layout.fleet.applications) if not elsewhere[i]]
    servers = [server.name for group in groups for server in layout.groups[group]]
    capacity = layout.capacity[groups].sum()
    return (
        f"The fleet is overloaded: the requests of {shortlist([a.name for a in confined])} bring "
        f"{utilisation * capacity:.4g} work per unit of time, but the servers that may host them "
        f"({shortlist(servers)}) do at most {capacity:.4g} at full speed. Give them more than "
        f"{(utilisation - 1) * capacity:.3g} of extra capacity (cores × speed), or cut that "
        f"traffic by more than {1 - 1 / utilisation:.1%}."
    )


def _too_slow(layout: Layout, edge: int, slo: Objective) -> str:
    application = layout.fleet.applications[layout.application[edge]]
    server = layout.servers[layout.group[edge]]
    low = high = slo.threshold * server.speed.max
    late = share_at_least(application, low)
    while share_at_least(application, high) > slo.violation:
        high *= 2
    for _ in range(40):
        middle = (low + high) / 2
        too_late = share_at_least(application, middle) > slo.violation
        low, high = (middle, high) if too_late else (low, middle)
    return (
        f"No plan can keep the objective: even alone on {server.name} at its full speed of "
        f"{server.speed.max:g}, {100 * late:.3g}% of the requests of {application.name} take "
        f"{slo.threshold:g} or longer, where {100 * slo.violation:g}% may, and no other routing "
        f"makes up for it. It takes a threshold above {high / server.speed.max:.3g} or a speed "
        f"above {high / slo.threshold:.3g}, and more to allow for waiting."
    )
