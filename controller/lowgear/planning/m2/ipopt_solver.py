"""(M2) for Ipopt, with exact sparse first and second derivatives.

The variables are the work flows along the edges, then the speeds. The constraints are that each
application's flows add up to its load, then that each speed is at least the bound's least speed.
Both are divided by a typical load, which makes the problem the same in every unit.
"""

from __future__ import annotations

import numpy as np

from lowgear.errors import PlanningError
from lowgear.fleet.model import Floats, Ints
from lowgear.planning.m2.model import LOAD, LeastSpeed, Model

HOW_TO_INSTALL = (
    "--solver ipopt needs cyipopt, which is built against the Ipopt library. Install that first "
    "(Debian: apt install coinor-libipopt-dev libblas-dev liblapack-dev pkg-config; macOS: brew "
    "install ipopt pkg-config), then run: pip install cyipopt. The default solver needs neither."
)


def solve(model: Model, start: Floats) -> Floats:
    try:
        import cyipopt
    except ImportError as error:
        raise PlanningError(HOW_TO_INSTALL) from error
    grouped, program = model.grouped, NonlinearProgram(model, start)
    edges, servers = len(start), len(grouped.groups)
    loads = grouped.by_application(start * grouped.load) / program.unit
    highest = np.maximum(grouped.max_speed * (1 - 1e-7), grouped.min_speed)
    problem = cyipopt.Problem(
        n=edges + servers,
        m=len(loads) + servers,
        problem_obj=program,
        lb=np.append(np.zeros(edges), grouped.min_speed / program.unit),
        ub=np.append(np.full(edges, np.inf), highest / program.unit),
        cl=np.append(loads, np.zeros(servers)),
        cu=np.append(loads, np.full(servers, np.inf)),
    )
    options = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "bound_relax_factor": 0.0}
    for name, value in options.items():
        problem.add_option(name, value)
    variables, _ = problem.solve(program.start)
    return grouped.normalised(np.maximum(variables[:edges], 0) / grouped.load)


class NonlinearProgram:
    """The callbacks that cyipopt asks for, under its names."""

    def __init__(self, model: Model, start: Floats) -> None:
        grouped = model.grouped
        self._model, self._grouped, self._edges = model, grouped, len(start)
        sums = model.sums(start)
        speeds = np.clip(LeastSpeed(model, sums).value, grouped.min_speed, grouped.max_speed)
        self.unit = float(sums[LOAD].mean())
        self.start = np.append(start * grouped.load, speeds) / self.unit
        self._energy_unit = max(float(model.energy(speeds)[0].mean()), 1e-100)
        self._slopes = model.sum_slopes / grouped.load * self.unit
        # The pairs of edges on one server, below the diagonal.
        first = grouped.first_edge[grouped.group]
        pairs = [(e, other) for e in range(len(start)) for other in range(first[e], e + 1)]
        self._row, self._column = np.array(pairs).T

    def objective(self, variables: Floats) -> float:
        sums, speeds = self._unpack(variables)
        return float(self._model.energy(speeds)[0] @ sums[LOAD]) / self.unit / self._energy_unit

    def gradient(self, variables: Floats) -> Floats:
        sums, speeds = self._unpack(variables)
        energy, slope, _ = self._model.energy(speeds)
        return np.append(energy[self._grouped.group], slope * sums[LOAD]) / self._energy_unit

    def constraints(self, variables: Floats) -> Floats:
        sums, speeds = self._unpack(variables)
        spare = (speeds - LeastSpeed(self._model, sums).value) / self.unit
        return np.append(self._grouped.by_application(variables[: self._edges]), spare)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        grouped, edges = self._grouped, np.arange(self._edges)
        servers, applications = np.arange(len(grouped.groups)), len(grouped.mass)
        rows = [grouped.application, applications + grouped.group, applications + servers]
        return np.concatenate(rows), np.concatenate([edges, edges, self._edges + servers])

    def jacobian(self, variables: Floats) -> Floats:
        sums, speeds = self._unpack(variables)
        by_sum = LeastSpeed(self._model, sums).gradient()[:, self._grouped.group]
        by_flow = (by_sum * self._slopes).sum(axis=0) / self.unit
        return np.concatenate([np.ones(self._edges), -by_flow, np.ones(len(speeds))])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        speeds = self._edges + np.arange(len(self._grouped.groups))
        rows = [self._row, self._edges + self._grouped.group, speeds]
        return np.concatenate(rows), np.concatenate([self._column, np.arange(self._edges), speeds])

    def hessian(self, variables: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        sums, speeds = self._unpack(variables)
        group = self._grouped.group
        weighted = LeastSpeed(self._model, sums).hessian() * multipliers[-len(speeds) :]
        flows = np.einsum(
            "sp,stp,tp->p",
            self._slopes[:, self._row],
            weighted[:, :, group[self._row]],
            self._slopes[:, self._column],
        )
        _, slope, curvature = self._model.energy(speeds)
        scale = objective_factor * self.unit / self._energy_unit
        parts = [-flows / self.unit, scale * slope[group], scale * curvature * sums[LOAD]]
        return np.concatenate(parts)

    def _unpack(self, variables: Floats) -> tuple[Floats, Floats]:
        shares = variables[: self._edges] * self.unit / self._grouped.load
        return self._model.sums(shares), variables[self._edges :] * self.unit
