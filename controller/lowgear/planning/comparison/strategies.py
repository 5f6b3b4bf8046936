"""Plan each strategy, and simulate them all on the same requests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from lowgear.errors import InputError, PlanningError
from lowgear.fleet.model import Balancing, Fleet
from lowgear.fleet.policy import Options, Policy
from lowgear.planning.baselines import full_speed, least_requests_at
from lowgear.planning.certified.planner import job_for, plan_equal_shares
from lowgear.planning.comparison.one_speed import cheapest_speed
from lowgear.planning.floor import floor_power
from lowgear.planning.planner import plan, require_an_objective
from lowgear.planning.progress import Progress, between
from lowgear.planning.runners import run_in_threads
from lowgear.simulation.balancing.prices import simulate_dynamic
from lowgear.simulation.outcome import Outcome
from lowgear.simulation.schedule import default_requests
from lowgear.simulation.simulator import simulate


@dataclass(frozen=True)
class Contender:
    outcome: Outcome
    policy: Policy | None  # the dynamic rule has none
    speed: float | None = None  # where one was chosen for all servers


@dataclass(frozen=True)
class Comparison:
    contenders: dict[str, Contender]
    left_out: dict[str, str]  # with the reasons
    floor: float


def compare_strategies(
    fleet: Fleet, requests: int | None, seed: int, effort: float, progress: Progress
) -> Comparison:
    """Only `certified` depends on the fleet's balancing. Each of the others has its own."""
    require_an_objective(fleet)
    at_full_speed = full_speed(fleet)  # an overloaded fleet is refused here, once
    count = requests or default_requests(fleet)
    at_random = replace(fleet, balancing="random")
    plain = Options(headroom=fleet.planning.headroom)
    job = job_for(at_random, plain, seed, effort, run_in_threads)

    # Two strategies may ask for the same plan, or come to the same policy.
    planned: dict[tuple[Balancing, Options], Policy] = {}
    simulated: list[Contender] = []

    def run(policy: Policy) -> Contender:
        if known := next((each for each in simulated if each.policy == policy), None):
            return known
        simulated.append(Contender(simulate(fleet, policy, requests=count, seed=seed), policy))
        return simulated[-1]

    def run_certified(target: Fleet, options: Options, part: Progress) -> Contender:
        if (key := (target.balancing, options)) not in planned:
            planned[key] = plan(target, **vars(options), seed=seed, effort=effort, progress=part)
        return run(planned[key])

    def run_one_speed() -> Contender:
        speed = cheapest_speed(fleet, seed + 1, effort)  # not on the requests that judge it
        return replace(run(least_requests_at(fleet, speed)), speed=speed)

    everything = replace(plain, ladder=True, smooth=True)
    strategies: dict[str, Callable[[Progress], Contender]] = {
        "full-speed": lambda part: run(at_full_speed),
        "least-requests-full-speed": lambda part: run(least_requests_at(fleet)),
        "least-requests-one-speed": lambda part: run_one_speed(),
        "equal-shares": lambda part: run(plan_equal_shares(at_random, job, part)),
        "dynamic": lambda part: Contender(simulate_dynamic(fleet, requests=count, seed=seed), None),
        "m2": lambda part: run(plan(at_random, method="m2", progress=part)),
        "certified": lambda part: run_certified(fleet, fleet.planning, part),
        "ladder-smooth": lambda part: run_certified(at_random, everything, part),
    }
    comparison = Comparison({}, {}, floor_power(fleet))
    for index, (name, strategy) in enumerate(strategies.items()):
        span = index / len(strategies), (index + 1) / len(strategies)
        part = between(progress, *span, stage=f"Trying {name}")
        part("", 0.0)
        try:
            comparison.contenders[name] = strategy(part)
        except (PlanningError, InputError) as error:
            comparison.left_out[name] = str(error)
    return comparison
