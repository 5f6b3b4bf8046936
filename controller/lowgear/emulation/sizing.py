"""How fast a fleet's time can pass on a small machine, and which fleets do not fit on one."""

from __future__ import annotations

from lowgear.emulation.host.cpufreq import KHZ
from lowgear.errors import InputError
from lowgear.fleet.model import Fleet

MAX_AGENTS = 50  # a process of about 50 MB each
MAX_BUSY_CORES = 1000  # each holds a request, and so two connections
MAX_REQUEST_RATE = 20_000  # a real second

# In real time. One router and one load generator sustain this rate on half a core each.
REQUEST_RATE = 600
# These two keep thresholds and service times well above this machine's own delays.
REQUEST_RATE_PER_CORE = 125
SHORTEST_THRESHOLD = 0.2
# Least requests counts a request as open while it is in transit, so service must take far longer.
COUNTED_RATE, COUNTED_RATE_PER_CORE = 200, 30
DEFAULT_SECONDS = 15

_WHAT_TO_DO = (
    "Run `lowgear simulate`, which takes a fleet of any size, or emulate a slice: divide each "
    "`count` by some factor, and multiply each `interarrival` mean by the same factor."
)


def check_size(fleet: Fleet, source: str) -> None:
    agents = len(fleet.servers) + max(1, len(fleet.balancers))
    if agents > MAX_AGENTS:
        raise InputError(
            f"{source} is too large to emulate: its servers and balancers need {agents:,} agent "
            f"processes, and the limit is {MAX_AGENTS}. {_WHAT_TO_DO}"
        )
    fastest = max(server.speed.max for server in fleet.servers)
    offered = sum(application.load for application in fleet.applications) / fastest
    # No more than there are: an overloaded fleet is for the planner to explain.
    busy_cores = min(offered, sum(server.usable_cores for server in fleet.servers))
    if busy_cores > MAX_BUSY_CORES:
        raise InputError(
            f"{source} is too large to emulate: it holds at least {busy_cores:,.0f} requests at "
            f"once, and the limit is {MAX_BUSY_CORES:,}. {_WHAT_TO_DO}"
        )
    slowest = min(fleet.servers, key=lambda server: server.speed.min)
    if slowest.speed.min * KHZ < 1000:
        raise InputError(
            f"{source}: server {slowest.name} has a minimum speed of {slowest.speed.min:g}, which "
            "is too fine for cpufreq's whole kHz. State work in a smaller unit, so that every "
            "speed is at least 0.001."
        )


def _thresholds(fleet: Fleet) -> list[float]:
    objectives = [fleet.objective_of(server) for server in fleet.servers]
    objectives += [application.slo for application in fleet.applications]
    return [objective.threshold for objective in objectives if objective]


def longest_threshold(fleet: Fleet) -> float:
    return max(_thresholds(fleet), default=0.0)


def total_rate(fleet: Fleet) -> float:
    return sum(application.rate for application in fleet.applications)


def choose_time_scale(fleet: Fleet) -> float:
    """The fewest real seconds per unit of fleet time at which the results stay faithful."""
    in_all, per_core = REQUEST_RATE, REQUEST_RATE_PER_CORE
    if fleet.balancing == "least-requests":
        in_all, per_core = COUNTED_RATE, COUNTED_RATE_PER_CORE
    scales = [total_rate(fleet) / in_all]
    scales += [SHORTEST_THRESHOLD / threshold for threshold in _thresholds(fleet)]
    for application in fleet.applications:
        cores = sum(s.usable_cores for s in fleet.servers if application.name in s.applications)
        scales.append(application.rate / cores / per_core)
    return max(scales)


def check_time_scale(fleet: Fleet, time_scale: float) -> None:
    rate = total_rate(fleet) / time_scale
    if rate > MAX_REQUEST_RATE:
        raise InputError(
            f"--time-scale {time_scale:g} would send {rate:,.0f} requests a second, and the limit "
            f"is {MAX_REQUEST_RATE:,}. The default here is {choose_time_scale(fleet):.2g}."
        )


def default_requests(fleet: Fleet, time_scale: float) -> int:
    return max(1, round(DEFAULT_SECONDS * total_rate(fleet) / time_scale))
