"""The parts of a server's `switch_delay`: from a request's datagram to its speed on every CPU."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear_agent.host.cpufreq.policy import CpuPolicy

WAKE_SECONDS = 0.0001  # from the datagram to the first write, as it usually is
AMPLE_WAKE_SECONDS = 0.0002
WRITE_SECONDS = 0.00002  # one write to sysfs, without the driver's time
TIMING_MARGIN = 1.5  # switches take longer on a host that is in service

# A plan without a switch_delay assumes instant switches, which no host can make. Its switches are
# allowed this share of the latency threshold.
UNSTATED_SHARE = 0.01


def estimated_delay(policies: Sequence[CpuPolicy]) -> float:
    """A `switch_delay` for the fleet file, without making a switch."""
    # The driver works within a write of the speed, but after a write of a limit.
    writing = sum(
        2 * WRITE_SECONDS if policy.set_by_limits else WRITE_SECONDS + policy.latency
        for policy in policies
    )
    return round(AMPLE_WAKE_SECONDS + writing + _latency(policies), 6)


def timed_delay(policies: Sequence[CpuPolicy], switch_seconds: float) -> float:
    """A `switch_delay` for the fleet file, given how long the writes took."""
    return round(AMPLE_WAKE_SECONDS + TIMING_MARGIN * switch_seconds + _latency(policies), 6)


def time_for_writes(policies: Sequence[CpuPolicy], switch_delay: float, threshold: float) -> float:
    """What a plan leaves for writing a speed to every policy."""
    return (switch_delay or UNSTATED_SHARE * threshold) - WAKE_SECONDS - _latency(policies)


def _latency(policies: Sequence[CpuPolicy]) -> float:
    return max((policy.latency for policy in policies), default=0.0)
