"""Plan again for tighter and looser thresholds, to show what latency costs."""

from __future__ import annotations

from dataclasses import replace

from lowgear.errors import PlanningError
from lowgear.fleet.model import Fleet, Objective, Options
from lowgear.planning.planner import plan
from lowgear.planning.power import modelled_power, saving_from_sleep
from lowgear.planning.progress import Progress
from lowgear.report.content import Alternative

_MULTIPLES = (0.5, 0.7, 1.0, 1.4, 2.0)
_EFFORT = 0.25  # of a full plan's; these only sketch a curve


def sweep(
    fleet: Fleet, options: Options, *, seed: int, effort: float, progress: Progress
) -> list[Alternative]:
    alternatives, plans = [], []
    for index, multiple in enumerate(_MULTIPLES):
        progress(f"Planning for {multiple:g} times each threshold", index / len(_MULTIPLES))
        scaled = _with_thresholds(fleet, multiple)
        try:
            policy = plan(scaled, **vars(options), seed=seed, effort=effort * _EFFORT)
            power = modelled_power(scaled, policy)
            plans.append((power, power + saving_from_sleep(scaled, policy)))
            least, awake = min(plans)  # a plan for a tighter threshold keeps this one too
            alternatives.append(Alternative(multiple, least, power_awake=awake))
        except PlanningError as error:
            alternatives.append(Alternative(multiple, None, str(error)))
    return alternatives


def _with_thresholds(fleet: Fleet, multiple: float) -> Fleet:
    def scaled(slo: Objective | None) -> Objective | None:
        return replace(slo, threshold=slo.threshold * multiple) if slo else None

    return replace(
        fleet,
        slo=scaled(fleet.slo),
        servers=tuple(replace(server, slo=scaled(server.slo)) for server in fleet.servers),
        applications=tuple(replace(a, slo=scaled(a.slo)) for a in fleet.applications),
    )
