"""Speeds that suit several policies at once. No I/O."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.control.revisions.config import rungs_of
from lowgear_proto.v1.agent_pb2 import SpeedAssignment


def cover(plans: Sequence[SpeedAssignment], *, as_ladder: bool) -> SpeedAssignment:
    """The least speeds that are as high as every plan's, with any number of requests present.

    The last plan is the newest, and so knows best what the host can do.
    """
    host = plans[-1]
    rungs = [min(rung, host.full_speed) for rung in _highest_rungs(plans)]
    return SpeedAssignment(
        idle_speed=host.idle_speed,
        full_speed=host.full_speed,
        cores=host.cores,
        busy_speed=max(rungs),
        ladder=rungs if as_ladder else (),
        planned_load=max(plan.planned_load for plan in plans),
        planned_rate=max(plan.planned_rate for plan in plans),
        mean_load=max(plan.mean_load for plan in plans),
        mean_rate=max(plan.mean_rate for plan in plans),
        burst_seconds=max(plan.burst_seconds for plan in plans),
        threshold_seconds=min(plan.threshold_seconds for plan in plans),
        switch_delay_seconds=min(plan.switch_delay_seconds for plan in plans),
    )


def _highest_rungs(plans: Sequence[SpeedAssignment]) -> list[float]:
    ladders = [rungs_of(plan) for plan in plans]
    height = max(map(len, ladders))
    return [max(ladder[min(n, len(ladder) - 1)] for ladder in ladders) for n in range(height)]


def covers(held: SpeedAssignment | None, wanted: SpeedAssignment) -> bool:
    if held is None:
        return False
    have = rungs_of(held)
    needed = _highest_rungs([held, wanted])
    return all(have[min(n, len(have) - 1)] >= rung for n, rung in enumerate(needed))
