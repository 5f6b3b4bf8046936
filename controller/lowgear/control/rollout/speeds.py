"""Speeds that suit several policies at once. No I/O."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.control.revisions.config import rungs_of
from lowgear_proto.v1.agent_pb2 import SpeedAssignment


def cover(
    plans: Sequence[SpeedAssignment], *, as_ladder: bool, paused: bool = False
) -> SpeedAssignment:
    """The least speeds that are as high as every plan's, with any number of requests present.

    The last plan is the newest, and so knows best what the host can do.
    """
    host = plans[-1]
    rungs = [min(rung, host.full_speed) for rung in _highest_rungs(plans)]
    held = [host.full_speed] if paused else rungs if as_ladder else [max(rungs)]
    drawn = [(plan, _attraction(plan, held)) for plan in plans]
    return SpeedAssignment(
        paused=paused,
        least_requests=any(plan.least_requests for plan in plans),
        idle_speed=host.idle_speed,
        full_speed=host.full_speed,
        cores=host.cores,
        busy_speed=max(rungs),
        ladder=rungs if as_ladder else (),
        planned_load=max(plan.planned_load * factor for plan, factor in drawn),
        planned_rate=max(plan.planned_rate * factor for plan, factor in drawn),
        mean_load=max(plan.mean_load * factor for plan, factor in drawn),
        mean_rate=max(plan.mean_rate * factor for plan, factor in drawn),
        burst_seconds=max(plan.burst_seconds for plan in plans),
        threshold_seconds=min(plan.threshold_seconds for plan in plans),
        late_threshold_seconds=sorted({t for plan in plans for t in plan.late_threshold_seconds}),
        switch_delay_seconds=min(plan.switch_delay_seconds for plan in plans),
    )


def _attraction(plan: SpeedAssignment, held: Sequence[float]) -> float:
    """The multiple of its planned traffic that a server may draw at the `held` speeds.

    Least requests sends a faster server more, but not so much that it is busier than before.
    """
    if not plan.least_requests:
        return 1.0
    own = rungs_of(plan)
    height = max(len(own), len(held))
    return max(1.0, *(_rung(held, n) / _rung(own, n) for n in range(height)))


def _rung(ladder: Sequence[float], index: int) -> float:
    return ladder[min(index, len(ladder) - 1)]


def _highest_rungs(plans: Sequence[SpeedAssignment]) -> list[float]:
    ladders = [rungs_of(plan) for plan in plans]
    height = max(map(len, ladders))
    return [max(_rung(ladder, n) for ladder in ladders) for n in range(height)]


def covers(held: SpeedAssignment | None, wanted: SpeedAssignment) -> bool:
    if held is None:
        return False
    have = rungs_of(held)
    needed = _highest_rungs([held, wanted])
    return all(_rung(have, n) >= rung for n, rung in enumerate(needed))
