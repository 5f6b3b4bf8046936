"""Evenly spread sequences, which a balancer walks in place of a random draw."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lowgear.fleet.model import Application, Floats, Ints, Trace
from lowgear.planning.groups import GroupedFleet

TURNS_PER_SERVER, SHORTEST, LONGEST = 100, 1_000, 16_000
LEAST_SCV = 0.01
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Sequences:
    shares: Floats  # by edge, rounded to whole turns
    names: dict[str, tuple[str, ...]]  # by application
    spacing: dict[int, Ints]  # by edge: the steps between turns, for its least even member


def takes_a_sequence(application: Application) -> bool:
    """A trace or a fixed beat can fall into step with a sequence.

    A server may then get all the large requests, depending on where a balancer began to count,
    and no simulation of one start speaks for the others.
    """
    return not isinstance(application.traffic, Trace) and application.arrival_scv >= LEAST_SCV


def spread(grouped: GroupedFleet, shares: Floats) -> Sequences:
    """Give each server evenly timed turns, and order all turns by their times.

    The order of any subset is just as even, so a balancer can drop a dead server's turns.
    """
    result = Sequences(np.zeros_like(shares), {}, {})
    for index, application in enumerate(grouped.fleet.applications):
        edges = np.flatnonzero((grouped.application == index) & (shares > 0))
        if not takes_a_sequence(application):
            result.shares[edges] = shares[edges]
            continue
        counts = grouped.count[grouped.group[edges]].astype(np.int64)
        turns = _turns(shares[edges], counts)
        edges, counts, turns = edges[turns > 0], counts[turns > 0], turns[turns > 0]
        result.shares[edges] = turns * counts / (turns @ counts)
        if counts.sum() == 1:
            continue
        members = _order(turns, counts)
        servers = [server.name for edge in edges for server in grouped.groups[grouped.group[edge]]]
        result.names[application.name] = tuple(servers[member] for member in members)
        places = np.split(np.argsort(members, kind="stable"), np.cumsum(turns * counts)[:-1])
        for edge, count, own in zip(edges.tolist(), counts, places, strict=True):
            rows = own.reshape(count, -1)
            steps = np.diff(rows, append=rows[:, :1] + len(members))
            result.spacing[edge] = steps[np.argmax(steps.var(axis=1))]
    return result


def _turns(shares: Floats, counts: Ints) -> Ints:
    """How many turns each member of each group gets."""
    length = min(max(TURNS_PER_SERVER * counts.sum(), SHORTEST), max(LONGEST, counts.sum()))
    turns = np.rint(shares / counts * length).astype(np.int64)
    return np.asarray(turns // np.gcd.reduce(turns))


def _order(turns: Ints, counts: Ints) -> Ints:
    """The member whose turn it is at each place. Members are numbered group after group."""
    first = np.cumsum(counts) - counts
    times, members = [], []
    for group, (each, count) in enumerate(zip(turns, counts, strict=True)):
        ticks = np.arange(each * count)
        times.append((ticks + (0.5 + group * GOLDEN) % 1) / len(ticks))
        members.append(first[group] + ticks % count)
    return np.concatenate(members)[np.argsort(np.concatenate(times), kind="stable")]
