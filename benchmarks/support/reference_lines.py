"""Reading a timeline for the reference simulator, and refusing one that no fleet could follow."""

import json
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from benchmarks.support.reference_servers import Hardware, hardware_of

ROUNDING = 1e-6  # of a time or a speed


class IllegalTimeline(ValueError):
    pass


class Setting(NamedTuple):
    hardware: Hardware
    resting: np.ndarray  # each host's power while it has no request
    weights: np.ndarray  # by desk and host; all 0 with random shares
    shares: np.ndarray  # by desk and host, added up along the hosts; all 0 with least requests


def owners_of_desks(fleet):
    """The index of each desk's application. A desk is one application on one balancer."""
    balancers = [fleet.balancer_count(application.name) for application in fleet.applications]
    return np.repeat(np.arange(len(balancers)), balancers)


def spells(fleet, lines):
    """Each stretch in which nothing changes: its start, its end, its setting, and the hosts that
    were told to wake at its start. The last has no end.
    """
    states = np.array(
        [(s.sleep.power, s.sleep.wake_power) if s.sleep else (0, 0) for s in fleet.servers]
    )
    for (start, asleep, ready_at, woken, hardware, *routes), end in _with_ends(_read(fleet, lines)):
        for until in [*np.unique(ready_at[(start < ready_at) & (ready_at < end)]), end]:
            awake = np.where(start < ready_at, states[:, 1], hardware.idle)
            resting = np.where(asleep, states[:, 0], awake)
            yield start, until, Setting(hardware, resting, *routes), woken
            start, woken = until, np.zeros_like(woken)


def _with_ends(changes):
    change = next(changes, None)
    if change is None:
        raise IllegalTimeline("The timeline has no lines.")
    for following in changes:
        yield change, following[0]
        change = following
    yield change, math.inf


def _read(fleet, lines):
    place = {server.name: index for index, server in enumerate(fleet.servers)}
    owners = owners_of_desks(fleet)
    wake_times = np.array([s.sleep.wake_time if s.sleep else 0.0 for s in fleet.servers])
    hardware_at = lru_cache(1024)(lambda speeds: _hardware(fleet, speeds))
    time, asleep, ready_at = None, np.zeros(len(place), bool), np.zeros(len(place))
    for number, text in enumerate(lines, 1):
        if isinstance(text, str) and not text.strip():
            continue
        try:
            line = json.loads(text) if isinstance(text, str) else text
            time, slept = _time(line, time), asleep
            _check_keys(line, place)
            asleep = _asleep(fleet, place, line)
            woken = slept & ~asleep
            ready_at = np.where(woken, time + wake_times, np.where(asleep, 0.0, ready_at))
            hardware = hardware_at(tuple(line["speeds"][name] for name in place))
            waits = np.where(asleep, math.inf, ready_at - time)
            weights, shares = (_parts(fleet, place, line, k, waits) for k in ("weights", "routing"))
            weights, shares = _routes(fleet, line, weights, shares)
        except (IllegalTimeline, json.JSONDecodeError) as error:
            raise IllegalTimeline(f"Line {number} of the timeline: {error}.") from None
        yield time, asleep, ready_at, woken, hardware, weights[owners], shares[owners]


def _time(line, before):
    time = line.get("time")
    if not isinstance(time, int | float) or not math.isfinite(time):
        raise IllegalTimeline(f"its time must be a number of seconds, not {time!r}")
    if before is None and time != 0:
        raise IllegalTimeline(f"the first line must have time 0, not {time}")
    if before is not None and time < before:
        raise IllegalTimeline(f"times are out of order: {time} follows {before}")
    return float(time)


def _check_keys(line, place):
    for key in ("ladders", "sequences"):
        if line.get(key):
            raise IllegalTimeline(f"it has `{key}`, which this simulator cannot follow")
    speeds = line.get("speeds", {})
    rows = [*line.get("weights", {}).values(), *line.get("routing", {}).values()]
    if unknown := set(speeds).union(line.get("asleep", ()), *rows) - place.keys():
        raise IllegalTimeline(f"the fleet has no host {min(unknown)}")
    if missing := place.keys() - speeds.keys():
        raise IllegalTimeline(f"{min(missing)} has no speed")


def _asleep(fleet, place, line):
    asleep = np.zeros(len(place), bool)
    for name in line.get("asleep", ()):
        if not fleet.servers[place[name]].sleep:
            raise IllegalTimeline(f"{name} is asleep, but may not sleep")
        asleep[place[name]] = True
    return asleep


def _hardware(fleet, speeds):
    for server, speed in zip(fleet.servers, speeds, strict=True):
        own = server.speed
        ranges = [(step, step) for step in own.steps] or [(own.min, own.max)]
        if not any(low - ROUNDING <= speed <= high + ROUNDING for low, high in ranges):
            raise IllegalTimeline(f"{server.name} does not have the speed {speed}")
    return hardware_of(fleet.servers, [(speed,) for speed in speeds])


def _parts(fleet, place, line, key, waits):
    """The weights or the shares, by application and host. `waits` is until each host can serve."""
    applications = [application.name for application in fleet.applications]
    parts = np.zeros((len(applications), len(place)))
    for application, row in line.get(key, {}).items():
        if application not in applications:
            raise IllegalTimeline(f"the fleet has no application {application}")
        index = applications.index(application)
        for name, part in row.items():
            host = place[name]
            if not (part in range(257) if key == "weights" else 0 <= part <= 1 + ROUNDING):
                raise IllegalTimeline(f"{name} cannot have {part} in `{key}`")
            if part and application not in fleet.servers[host].applications:
                raise IllegalTimeline(f"{name} gets traffic of {application}, but may not host it")
            if part and waits[host] > ROUNDING:
                why = "asleep" if waits[host] == math.inf else f"waking for {waits[host]:g} s more"
                raise IllegalTimeline(f"{name} gets traffic of {application}, but is {why}")
            parts[index, host] = part
    return parts


def _routes(fleet, line, weights, shares):
    """As `Setting` has them, by application. Beside weights, shares are only their result."""
    by_weights = "weights" in line
    for application, row in zip(fleet.applications, weights if by_weights else shares, strict=True):
        if not row.any():
            raise IllegalTimeline(f"{application.name} has no host")
        if not by_weights and abs(row.sum() - 1) > 1e-3:
            raise IllegalTimeline(f"the shares of {application.name} add up to {row.sum():g}")
    if by_weights:
        return weights.astype(np.int64), np.zeros_like(shares)
    added = shares.cumsum(axis=1)
    return weights.astype(np.int64), added / added[:, -1:]
