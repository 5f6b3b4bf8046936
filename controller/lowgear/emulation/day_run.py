"""Runs a launched emulation under gears: push them, and send a compressed day."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from lowgear.emulation import operator
from lowgear.emulation.course import CourseRecorder, Span
from lowgear.emulation.day import Day
from lowgear.emulation.day_result import DayObservations
from lowgear.emulation.launch import Emulation
from lowgear.emulation.run import on_testbed
from lowgear.emulation.testbed import Load, Progress, Testbed, alongside
from lowgear.fleet.gears import Gears


@dataclass(frozen=True)
class Audience:
    on_start: Callable[[], None]  # the gears are in force
    on_span: Callable[[Span], None]
    carry_on: Callable[[], bool]  # asked a few times a second


def run_day(emulation: Emulation, gears: Gears, day: Day, audience: Audience) -> DayObservations:
    fleet, address = emulation.fleet, emulation.topology.address
    recorder = CourseRecorder(day)
    next(
        day.requests(fleet, gears, 0.0), None
    )  # Numba loads now, and not once the rule is counting

    def carry_on(progress: Progress) -> bool:
        if span := recorder.note(progress):
            audience.on_span(span)
        return audience.carry_on()

    async def push_and_send(testbed: Testbed) -> DayObservations:
        await emulation.start_haproxies(gears.balancing)
        await operator.await_agents(address, emulation.topology.agents())
        await operator.push_gears(address, fleet, gears)
        audience.on_start()
        load = Load(partial(day.requests, fleet, gears), lasting=0.0 if day.repeats else day.length)
        notes: set[str] = set()
        seen = await alongside(
            testbed.send(load, carry_on),
            operator.note_deviations(address, operator.deviations_from_gears, notes),
        )
        if span := recorder.finish(testbed.progress()):
            audience.on_span(span)
        return DayObservations(seen, recorder.spans, sorted(notes))

    return on_testbed(emulation, push_and_send)
