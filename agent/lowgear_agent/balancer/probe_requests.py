"""Answer the controller's Probe: check some back ends once, and change nothing."""

from __future__ import annotations

import asyncio

from lowgear_agent.balancer.health import HealthSource
from lowgear_agent.balancer.routers.router import Router
from lowgear_agent.balancer.routes import Route
from lowgear_agent.balancer.validation import read_probed
from lowgear_agent.errors import Rejected
from lowgear_proto.v1 import agent_pb2 as pb


async def answer_probe(
    request: pb.Probe, router: Router, health: HealthSource, *, by_name: bool
) -> pb.ProbeResult:
    """An address that an assignment could not hold gets no connection. It fails, with a reason."""
    result = pb.ProbeResult(id=request.id)
    asked: list[Route] = []
    for message in request.routes:
        for backend in message.backends:
            try:
                route = read_probed(message, backend, by_name=by_name)
                if not by_name:  # a proxy only looks its names up
                    router.check([route])
            except Rejected as error:
                result.backends.add(
                    application=message.application, server=backend.server, failure=str(error)
                )
            else:
                asked.append(route)
        await asyncio.sleep(0)  # a large fleet's probe must not hold up the event loop
    failures = await health.check_once(asked)
    result.backends.extend(
        pb.BackendProbe(
            application=r.application, server=b.server, failure=failures[b.endpoint] or ""
        )
        for r in asked
        for b in r.backends
        if b.endpoint in failures
    )
    return result
