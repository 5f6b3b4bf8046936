"""`lowgear emulate --gears --rates FILE`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from lowgear.cli.output import print_json, progress_bar, say, warn
from lowgear.cli.planning.compression import Compress
from lowgear.emulation import sizing
from lowgear.emulation.launch import Emulation, launch
from lowgear.errors import InputError, PlanningError
from lowgear.files.gears_file import load_gears
from lowgear.files.rates.rates_file import load_rates
from lowgear.fleet.gears import Gears
from lowgear.fleet.model import Fleet


@dataclass(frozen=True)
class DayOptions:
    fleet_path: Path
    gears_path: Path | None
    rates_path: Path
    compress: Compress | None
    time_scale: float | None
    haproxy: str | None
    keep_running: bool
    seed: int


def emulate_day(fleet: Fleet, options: DayOptions, as_json: bool) -> None:
    rates = load_rates(options.rates_path, fleet)
    for note in rates.notes:
        warn(note)
    if not rates.peak:
        raise InputError(f"{options.rates_path}: every rate is 0, so there is nothing to send.")
    given = load_gears(options.gears_path, fleet) if options.gears_path else None
    time_scale = options.time_scale or sizing.choose_day_time_scale(fleet, rates)
    compression = (
        options.compress.factor(rates.duration)
        if options.compress
        else sizing.choose_compression(rates, time_scale)
    )
    sizing.check_day(fleet, rates, time_scale, compression, str(options.rates_path))
    with launch(fleet, time_scale, options.haproxy, compression) as emulation:
        # The processes come up while these load.
        from lowgear.cli.views.emulated_day import LiveDay, print_day
        from lowgear.cli.views.emulation import invite_under_gears
        from lowgear.emulation.day import Day
        from lowgear.emulation.day_result import summarise_day
        from lowgear.emulation.day_run import Audience, run_day

        gears = given or _plan(emulation, options)
        for warning in gears.warnings:
            warn(warning)
        day = Day(rates, compression, options.seed, repeats=options.keep_running)
        view = LiveDay(day, len(fleet.servers), time_scale)

        def begin() -> None:
            if options.keep_running:
                emulation.check()
                emulation.interrupts.tolerated = 1  # a second Ctrl-C does not wait for the results
                invite_under_gears(emulation)
            view.begin()

        say("Pushing the gears to the controller", stderr=True)
        audience = Audience(begin, view.show, lambda: not emulation.interrupts.received)
        observed = run_day(emulation, gears, day, audience)
    result = summarise_day(fleet, gears, day, observed)
    for warning in result.warnings:
        if warning not in gears.warnings:
            warn(warning)
    if as_json:
        print_json(result.to_json())
    else:
        print_day(result)


def _plan(emulation: Emulation, options: DayOptions) -> Gears:
    from lowgear.gears.planning.planner import plan_gears

    with progress_bar() as advance:

        def progress(stage: str, done: float) -> None:
            emulation.check()
            advance(stage, done)

        try:
            return plan_gears(emulation.fleet, seed=options.seed, progress=progress)
        except PlanningError as error:
            raise PlanningError(f"{options.fleet_path}: {error}") from error
