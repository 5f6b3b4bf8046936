"""The controller's settings. Times are in real seconds. Light enough for --help to import."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ControllerOptions:
    step_timeout: float = 30.0
    drain: float | None = None  # by default, twice the longest threshold
    lost_after: float = 30.0
    drift_window: float = 60.0
    replan_on_drift: bool = False
    plan_timeout: float = 300.0  # without any progress
    act_on_latency: bool = True
