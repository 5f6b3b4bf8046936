"""Asks balancers to try some back ends. The controller itself may have no route to them."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Mapping, Sequence

from lowgear.control.agents.connections import AgentConnection, Connections, Stream, clipped
from lowgear.control.rollout.back_ends import Unasked
from lowgear_proto.features import BY_NAME, PROBE
from lowgear_proto.v1.agent_pb2 import Probe, ProbeResult, Route, RoutingAssignment

_PATIENCE_SECONDS = 5.0
_ids = itertools.count(1)


async def probe_back_ends(
    balancers: Connections,
    routes: Mapping[str, Sequence[Route]],
    proposed: Mapping[str, RoutingAssignment] | None = None,
) -> dict[str, ProbeResult]:
    """The results of those balancers that are attached, able to probe, and answer in time.

    Those that know back ends by name also say whether they would take the `proposed` routes.
    """
    asking = {}
    for name, agent in balancers.items():
        if agent.stream and PROBE in agent.stream.features:
            rehearsal = (
                proposed.get(name) if proposed and BY_NAME in agent.stream.features else None
            )
            if name in routes or rehearsal:
                probe = Probe(id=next(_ids), routes=routes.get(name), proposed=rehearsal)
                asking[name] = _ask(agent.stream, probe)
    results = await asyncio.gather(*asking.values())
    return {
        name: result for name, result in zip(asking, results, strict=True) if result is not None
    }


def why_unasked(agent: AgentConnection | None, step_timeout: float) -> Unasked:
    """For a balancer that has no result."""
    if agent is None or agent.stream is None:
        return Unasked.AWAY
    if agent.is_silent or agent.is_unresponsive_for(step_timeout):
        return Unasked.MUTE
    return Unasked.SLOW if PROBE in agent.stream.features else Unasked.OLD


async def _ask(stream: Stream, probe: Probe) -> ProbeResult | None:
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
    result.refusal = clipped(result.refusal)
    for backend in result.backends:
        backend.failure = clipped(backend.failure)
    return result
