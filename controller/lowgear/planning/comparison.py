"""Every strategy on one fleet and on the same requests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from lowgear.errors import InputError, PlanningError
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Options, Policy
from lowgear.planning.baselines import full_speed
from lowgear.planning.certified.planner import job_for, plan_equal_shares
from lowgear.planning.floor import floor_power
from lowgear.planning.planner import plan, require_an_objective
from lowgear.planning.progress import Progress, between
from lowgear.planning.runners import run_in_threads
from lowgear.simulation.balancing.prices import simulate_dynamic
from lowgear.simulation.outcome import Outcome
from lowgear.simulation.schedule import default_requests
from lowgear.simulation.simulator import simulate


@dataclass(frozen=True)
class Comparison:
    outcomes: dict[str, Outcome]
    left_out: dict[str, str]  # with the reasons
    floor: float


def compare_strategies(
    fleet: Fleet, requests: int | None, seed: int, effort: float, progress: Progress
) -> Comparison:
    require_an_objective(fleet)
    at_full_speed = full_speed(fleet)  # an overloaded fleet is refused here, once
    count = requests or default_requests(fleet)
    plain = Options(headroom=fleet.planning.headroom)
    job = job_for(fleet, plain, seed, effort, run_in_threads)

    def run(policy: Policy) -> Outcome:
        return simulate(fleet, policy, requests=count, seed=seed)

    certified: dict[Options, Outcome] = {}  # two strategies may ask for the same

    def run_certified(options: Options, part: Progress) -> Outcome:
        if options not in certified:
            policy = plan(fleet, **vars(options), seed=seed, effort=effort, progress=part)
            certified[options] = run(policy)
        return certified[options]

    strategies: dict[str, Callable[[Progress], Outcome]] = {
        "full-speed": lambda part: run(at_full_speed),
        "equal-shares": lambda part: run(plan_equal_shares(fleet, job, part)),
        "dynamic": lambda part: simulate_dynamic(fleet, requests=count, seed=seed),
        "m2": lambda part: run(plan(fleet, method="m2", progress=part)),
        "certified": lambda part: run_certified(fleet.planning, part),
        "ladder-smooth": lambda part: run_certified(Options(True, True, plain.headroom), part),
    }
    comparison = Comparison({}, {}, floor_power(fleet))
    for index, (name, strategy) in enumerate(strategies.items()):
        span = index / len(strategies), (index + 1) / len(strategies)
        part = between(progress, *span, stage=f"Trying {name}")
        part("", 0.0)
        try:
            comparison.outcomes[name] = strategy(part)
        except (PlanningError, InputError) as error:
            comparison.left_out[name] = str(error)
    return comparison
