"""Asks balancers to try some back ends. The controller itself may have no route to them."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Mapping, Sequence

from lowgear.control.agents.connections import AgentConnection, Connections, Stream, clipped
from lowgear.control.rollout.back_ends import Unasked
from lowgear_proto.features import PROBE
from lowgear_proto.v1.agent_pb2 import Probe, ProbeResult, Route

_PATIENCE_SECONDS = 5.0
_ids = itertools.count(1)


async def probe_back_ends(
    balancers: Connections, routes: Mapping[str, Sequence[Route]]
) -> dict[str, ProbeResult]:
    """The results of those balancers that are attached, able to probe, and answer in time."""
    streams = {
        name: agent.stream
        for name, agent in balancers.items()
        if name in routes and agent.stream and PROBE in agent.stream.features
    }
    results = await asyncio.gather(
        *(_ask(stream, routes[name]) for name, stream in streams.items())
    )
    return {
        name: result for name, result in zip(streams, results, strict=True) if result is not None
    }


def why_unasked(agent: AgentConnection | None, step_timeout: float) -> Unasked:
    """For a balancer that has no result."""
    if agent is None or agent.stream is None:
        return Unasked.AWAY
    if agent.is_silent or agent.is_unresponsive_for(step_timeout):
        return Unasked.MUTE
    return Unasked.SLOW if PROBE in agent.stream.features else Unasked.OLD


async def _ask(stream: Stream, routes: Sequence[Route]) -> ProbeResult | None:
    probe = Probe(id=next(_ids), routes=routes)
    stream.probe_results[probe.id] = answer = asyncio.get_running_loop().create_future()
    stream.probes_to_send.append(probe)
    stream.wake.set()
    try:
        await asyncio.wait([answer], timeout=_PATIENCE_SECONDS)
    finally:
        stream.probe_results.pop(probe.id, None)
    if not answer.done():
        return None
    result: ProbeResult = answer.result()
    for backend in result.backends:
        backend.failure = clipped(backend.failure)
    return result
