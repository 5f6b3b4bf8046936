"""Plan and simulate static policies that keep tail-latency objectives on the least power.

The names in `__all__` are the public API, and docs/reference/api.md describes them.
Submodules are private.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lowgear.errors import InfeasibleError, InputError, LowgearError, PlanningError
    from lowgear.files.fleet_file import load_fleet
    from lowgear.files.policy_file import load_policy, save_policy
    from lowgear.fleet.model import Fleet
    from lowgear.fleet.policy import Policy
    from lowgear.planning.planner import plan
    from lowgear.simulation.outcome import Outcome
    from lowgear.simulation.simulator import simulate

__all__ = [
    "Fleet",
    "InfeasibleError",
    "InputError",
    "LowgearError",
    "Outcome",
    "PlanningError",
    "Policy",
    "load_fleet",
    "load_policy",
    "plan",
    "save_policy",
    "simulate",
]

# Searched in order, lightest first, so that `lowgear status` never waits for NumPy.
_HOMES = (
    "errors",
    "files.policy_file",
    "files.fleet_file",
    "simulation.outcome",
    "planning.planner",
    "simulation.simulator",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home in _HOMES if name in __all__ else ():
            module = importlib.import_module(f"lowgear.{home}")
            if hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(f"module 'lowgear' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
