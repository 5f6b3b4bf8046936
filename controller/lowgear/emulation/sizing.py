"""How fast a fleet's time can pass on a small machine, and which fleets do not fit on one."""

from __future__ import annotations

from collections.abc import Mapping

from lowgear.emulation.host.cpufreq import KHZ
from lowgear.errors import InputError
from lowgear.fleet.model import Fleet
from lowgear.fleet.rates import Rates
from lowgear.gears.table import decision_interval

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
# Under gears. The peak is brief, so it may be higher than a rate that lasts.
PEAK_RATE = 400
DAY_SECONDS = 180
QUICKEST_DECISIONS = 0.25  # real seconds apart
FEWEST_DAY_SECONDS = 10  # of requests

_MOST_OVERLOAD = 3  # times the fleet's peak; more would only pile up, for many minutes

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


def shortest_threshold(fleet: Fleet) -> float:
    return min(_thresholds(fleet), default=1.0)


def total_rate(fleet: Fleet) -> float:
    return sum(application.rate for application in fleet.applications)


def choose_time_scale(fleet: Fleet) -> float:
    """The fewest real seconds per unit of fleet time at which the results stay faithful."""
    in_all = COUNTED_RATE if fleet.balancing == "least-requests" else REQUEST_RATE
    rates = {application.name: application.rate for application in fleet.applications}
    return max(total_rate(fleet) / in_all, _scale_for_service(fleet, rates))


def _scale_for_service(fleet: Fleet, rates: Mapping[str, float]) -> float:
    is_counted = fleet.balancing == "least-requests"
    per_core = COUNTED_RATE_PER_CORE if is_counted else REQUEST_RATE_PER_CORE
    scales = [SHORTEST_THRESHOLD / threshold for threshold in _thresholds(fleet)]
    for application, rate in rates.items():
        cores = sum(s.usable_cores for s in fleet.servers if application in s.applications)
        scales.append(rate / cores / per_core)
    return max(scales)


def check_time_scale(fleet: Fleet, time_scale: float) -> None:
    rate = total_rate(fleet) / time_scale
    if rate > MAX_REQUEST_RATE:
        raise InputError(
            f"--time-scale {time_scale:g} would send {rate:,.0f} requests a second, and the limit "
            f"is {MAX_REQUEST_RATE:,}. The default here is {choose_time_scale(fleet):.2g}."
        )


def choose_day_time_scale(fleet: Fleet, rates: Rates) -> float:
    """Never under 1: the controller and the agents have a second's work to do in each second."""
    peaks = {name: float(own.max()) for name, own in rates.by_application.items()}
    return max(1.0, rates.peak / PEAK_RATE, _scale_for_service(fleet, peaks))


def choose_compression(rates: Rates, time_scale: float) -> float:
    """A whole number, so that it can be typed again for `replay`."""
    seconds = max(DAY_SECONDS / time_scale, FEWEST_DAY_SECONDS)
    return max(1, int(rates.duration / seconds))


def decision_seconds(time_scale: float, compression: float) -> float:
    """Real seconds between the controller's decisions."""
    return decision_interval(compression) / compression * time_scale


def check_day(
    fleet: Fleet, rates: Rates, time_scale: float, compression: float, source: str
) -> None:
    if decision_seconds(time_scale, compression) < QUICKEST_DECISIONS:
        least = QUICKEST_DECISIONS / decision_seconds(1.0, compression)
        raise InputError(
            f"--time-scale {time_scale:g} leaves the controller no time between its decisions. "
            f"Give at least {least:.2g}, and shorten the run with --compress."
        )
    if (rate := rates.peak / time_scale) > MAX_REQUEST_RATE:
        raise InputError(
            f"--time-scale {time_scale:g} would send up to {rate:,.0f} requests a second, and the "
            f"limit is {MAX_REQUEST_RATE:,}. The default here is "
            f"{choose_day_time_scale(fleet, rates):.2g}."
        )
    if rates.peak > _MOST_OVERLOAD * total_rate(fleet):
        raise InputError(
            f"{source} reaches {rates.peak:,.0f} requests a second, but the fleet is planned for "
            f"{total_rate(fleet):,.0f}. Scale the rates to fit the fleet, or check their unit. "
            "`lowgear replay` can show an overload of any size."
        )


def default_requests(fleet: Fleet, time_scale: float) -> int:
    return max(1, round(DEFAULT_SECONDS * total_rate(fleet) / time_scale))
