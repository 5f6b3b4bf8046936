"""Proofs that no plan can exist, with what would change that."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import gammaincc, ndtr

from lowgear.errors import InfeasibleError
from lowgear.fleet.model import Application, Floats, Ints, Objective, Trace
from lowgear.planning.groups import GroupedFleet
from lowgear.planning.objectives import APPLICATION, SERVER, Objectives
from lowgear.text import shortened


def least_loading_shares(grouped: GroupedFleet) -> Floats:
    """The shares that least load the fullest server at full speed. Refuses an overloaded fleet."""
    shares, worst, blame = _minimise_worst(grouped, _utilisation_rows(grouped))
    if worst >= 1 - 1e-9:
        raise InfeasibleError(_overload(grouped, np.flatnonzero(blame > 1e-9), worst))
    return shares


def require_reachable_objectives(grouped: GroupedFleet) -> None:
    """Refuse a fleet whose requests are too often late even alone on a server at full speed."""
    objectives, edges = Objectives(grouped), np.arange(len(grouped.group))
    late = late_alone(objectives)
    if late.max() < 1:
        return
    # A row for each objective, which is positive where that objective is missed.
    excess = objectives.weights(np.ones(len(edges))) * (late - 1)
    rows = sparse.coo_array((excess.ravel(), (objectives.of_edge.ravel(), np.repeat(edges, 2))))
    _, worst, blame = _minimise_worst(grouped, rows, within_capacity=True)
    if worst > 1e-7:
        blamed = np.where(blame[objectives.of_edge] > 1e-9, late, 0)
        worse = blamed.max(axis=1)
        edge = int(np.argmin(np.where(worse > 1, worse, np.inf)))  # the easiest to mend
        column = APPLICATION if worse[edge] == late[edge, APPLICATION] else SERVER
        slo = objectives.slos[objectives.of_edge[edge, column]]
        assert slo is not None
        raise InfeasibleError(_too_slow(grouped, edge, slo))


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


def late_alone(objectives: Objectives) -> Floats:
    """By edge and column: the late share without any waiting, as a multiple of what is allowed."""
    grouped, late = objectives.grouped, np.zeros_like(objectives.thresholds)
    work = objectives.thresholds * grouped.max_speed[grouped.group, None]
    for edge, column in np.argwhere(objectives.stated[objectives.of_edge]):
        application = grouped.fleet.applications[grouped.application[edge]]
        late[edge, column] = share_at_least(application, work[edge, column])
    return np.asarray(late / objectives.allowed[objectives.of_edge])


def _utilisation_rows(grouped: GroupedFleet) -> sparse.coo_array:
    values = grouped.load / grouped.capacity[grouped.group]
    places = grouped.group, np.arange(len(values))
    return sparse.coo_array((values, places), (len(grouped.groups), len(values)))


def _minimise_worst(
    grouped: GroupedFleet, rows: sparse.coo_array, *, within_capacity: bool = False
) -> tuple[Floats, float, Floats]:
    """The shares with the least largest row, that value, and how much each row is to blame."""
    edges, count = len(grouped.group), rows.shape[0]
    blocks, limits = [[rows, -np.ones((count, 1))]], np.zeros(count)
    if within_capacity:
        blocks.append([_utilisation_rows(grouped), None])
        limits = np.append(limits, np.ones(len(grouped.groups)))
    places = grouped.application, np.arange(edges)
    result = linprog(
        np.append(np.zeros(edges), 1.0),
        A_ub=sparse.block_array(blocks),
        b_ub=limits,
        A_eq=sparse.coo_array((np.ones(edges), places), (len(grouped.mass), edges + 1)),
        b_eq=grouped.mass,
        bounds=[(0, None)] * edges + [(-1, None)],
    )
    if not result.success:  # numerical trouble proves nothing
        return grouped.equal_shares(), -1.0, np.zeros(count)
    shares = grouped.normalised(np.maximum(result.x[:edges], 0))
    return shares, float(result.fun), -result.ineqlin.marginals[:count]


def _overload(grouped: GroupedFleet, groups: Ints, utilisation: float) -> str:
    elsewhere = grouped.by_application(np.isin(grouped.group, groups, invert=True).astype(float))
    confined = [a for i, a in enumerate(grouped.fleet.applications) if not elsewhere[i]]
    servers = [server.name for group in groups for server in grouped.groups[group]]
    capacity = grouped.capacity[groups].sum()
    limited = any(grouped.servers[g].usable_cores < grouped.servers[g].cores for g in groups)
    unit = "cores that have a worker" if limited else "cores"
    return (
        f"The fleet is overloaded: the requests of {shortened([a.name for a in confined])} bring "
        f"{utilisation * capacity:.4g} work per unit of time, but the servers that may host them "
        f"({shortened(servers)}) do at most {capacity:.4g} at full speed. Give them more than "
        f"{(utilisation - 1) * capacity:.3g} of extra capacity ({unit} × speed), or cut that "
        f"traffic by more than {1 - 1 / utilisation:.1%}."
    )


def _too_slow(grouped: GroupedFleet, edge: int, slo: Objective) -> str:
    application = grouped.fleet.applications[grouped.application[edge]]
    server = grouped.servers[grouped.group[edge]]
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
