"""Small changes to a design. Each gives None where it does not apply."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import permutations

import numpy as np

from lowgear.fleet.facts import likeness
from lowgear.fleet.model import Server
from lowgear.planning.certified.search.consolidation import cheapest_work
from lowgear.planning.certified.tuning.speeds import FIRST_LADDER, Shape
from lowgear.planning.pooled.design import Design, Part
from lowgear.planning.pooled.reading import Reading
from lowgear.planning.power import standing_power

Move = Callable[[Reading], Design | None]
RESIZE = 0.02  # of a part's servers, and at least one
FAVOUR, FAVOURED_SPEED = 1.3, 1.05  # factors on a part's weights, and on its level
FEW_PARTS = 12  # in a larger design, no one part or edge shows above the noise


def layout_moves(design: Design) -> list[Move]:
    """Those that are likely to gain most come first."""
    moves: list[Move] = [_retire_dearest, _recruit_cheapest]
    if len(design.parts) > FEW_PARTS:
        return moves
    parts = range(len(design.parts))
    moves += [partial(_resize, part, sign) for part in parts for sign in (-1, 1)]
    moves += [partial(_transfer, *pair) for pair in permutations(parts, 2)]
    edges = [(p, name) for p in parts for name in design.parts[p].servers[0].applications]
    moves += [partial(_toggle_edge, *edge) for edge in edges]
    return moves + [partial(_favour, part, sign) for part in parts for sign in (1, -1)]


def shape_moves(design: Design) -> list[Move]:
    return [partial(_reshape, index) for index in range(4)]


def with_first_ladder(reading: Reading) -> Design:
    return _with_shape(reading, FIRST_LADDER)


def with_more_servers(design: Design, pressed: Sequence[int], overload: float) -> Design | None:
    """Add the most efficient unused servers that could take work from those parts.

    `overload` is the logarithm of the factor by which they are too full.
    """
    parts = list(design.parts)
    wanted = max(math.expm1(overload), RESIZE) * sum(parts[index].capacity for index in pressed)
    helped = {name: parts[index] for index in pressed for name in parts[index].weights}
    kinds: dict[object, list[Server]] = {}
    for server in design.unused:
        if not helped.keys().isdisjoint(server.applications):
            kinds.setdefault(likeness(design.fleet, server), []).append(server)
    for spares in sorted(kinds.values(), key=lambda spares: cheapest_work(spares[0])[0]):
        if wanted <= 0:
            break
        server = spares[0]
        capacity = server.usable_cores * server.speed.max
        joining = tuple(spares[: math.ceil(wanted / capacity)])
        wanted -= capacity * len(joining)
        if kin := [index for index in pressed if design.like(parts[index], [server])]:
            parts[kin[0]] = replace(parts[kin[0]], servers=parts[kin[0]].servers + joining)
        else:
            weights = {
                name: _like_weight(helped[name], name, capacity)
                for name in server.applications
                if name in helped
            }
            parts.append(Part.of(joining, weights, server.speed.max, capacity))
    return design.with_parts(parts) if kinds else None


def _like_weight(model: Part, application: str, capacity: float) -> float:
    """For a server with that capacity, to be as busy as those of the model."""
    return model.weights[application] * capacity * len(model.servers) / model.capacity


def _keeping_capacity(old: Design, new: Design) -> Design:
    factor = sum(part.capacity for part in old.parts) / sum(part.capacity for part in new.parts)
    return new.with_parts([part.at(part.level * factor) for part in new.parts])


def _step(part: Part) -> int:
    return max(1, round(RESIZE * len(part.servers)))


def _retire_dearest(reading: Reading) -> Design | None:
    design = reading.design
    costly = [i for i, part in enumerate(design.parts) if standing_power(part.servers[0]) > 0]
    costly.sort(key=lambda index: -cheapest_work(design.parts[index].servers[0])[0])
    left, changes = max(1, round(RESIZE * sum(len(part.servers) for part in design.parts))), {}
    for index in costly:
        if left > 0:
            servers = design.parts[index].servers
            changes[index] = replace(design.parts[index], servers=servers[:-left])
            left -= len(servers)
    smaller = design.changing(changes)
    return _keeping_capacity(design, smaller) if changes and smaller.serves_all else None


def _recruit_cheapest(reading: Reading) -> Design | None:
    design = reading.design
    larger = with_more_servers(design, range(len(design.parts)), 0.0)
    return larger and _keeping_capacity(design, larger)


def _resize(index: int, sign: int, reading: Reading) -> Design | None:
    design = reading.design
    if not 1 < len(design.parts) > index:  # for one part, this is retiring or recruiting
        return None
    part = design.parts[index]
    spares = design.like(part, design.unused)[: _step(part)]
    servers = part.servers + spares if sign > 0 else part.servers[: -_step(part)]
    changed = design.changing({index: replace(part, servers=servers)})
    if servers == part.servers or not changed.serves_all:
        return None
    return _keeping_capacity(design, changed)


def _transfer(giver: int, taker: int, reading: Reading) -> Design | None:
    """Move servers between two parts of one pool."""
    design = reading.design
    if max(giver, taker) >= len(design.parts):
        return None
    old, new = design.parts[giver], design.parts[taker]
    if not (moving := design.like(new, old.servers[-_step(old) :])):
        return None
    old = replace(old, servers=old.servers[: -len(moving)])
    changed = design.changing({giver: old, taker: replace(new, servers=new.servers + moving)})
    return changed if changed.serves_all else None


def _toggle_edge(index: int, application: str, reading: Reading) -> Design | None:
    """Take an application from a part, or give it one that it may host."""
    design = reading.design
    if index >= len(design.parts) or application not in design.parts[index].servers[0].applications:
        return None
    part, weights = design.parts[index], dict(design.parts[index].weights)
    if weights.pop(application, None) is None:
        model = next(other for other in design.parts if application in other.weights)
        weights[application] = (
            _like_weight(model, application, part.capacity / len(part.servers)) / 2
        )
    changed = design.changing({index: replace(part, weights=weights)})
    return changed if weights and changed.serves_all else None


def _favour(index: int, sign: int, reading: Reading) -> Design | None:
    design = reading.design
    if not 1 < len(design.parts) > index:
        return None
    part = design.parts[index]
    favoured = part.weighted(FAVOUR**sign).at(part.level * FAVOURED_SPEED**sign)
    return _keeping_capacity(design, design.changing({index: favoured}))


def _reshape(index: int, reading: Reading) -> Design | None:
    neighbours = reading.design.shape.neighbours()
    return _with_shape(reading, neighbours[index]) if index < len(neighbours) else None


def _with_shape(reading: Reading, shape: Shape) -> Design:
    """Each part keeps the speed that it has with its usual number of requests."""
    design, parts = reading.design, []
    present = reading.present[np.searchsorted(reading.setting.part, range(len(design.parts)))]
    for part, others in zip(design.parts, present, strict=True):
        old, new = (s.profile(part.servers[0].usable_cores) for s in (design.shape, shape))
        rungs = np.arange(len(old))
        parts.append(part.at(part.level * float(np.interp(others, rungs, old / new))))
    return replace(design.with_parts(parts), shape=shape)
