"""Answer the controller's Probe: check some back ends once, and change nothing."""

from __future__ import annotations

import asyncio

from lowgear_agent.balancer.health_checks import probe_twice
from lowgear_agent.balancer.routers.router import Router
from lowgear_agent.balancer.routes import Endpoint
from lowgear_agent.balancer.validation import read_probed
from lowgear_agent.errors import Rejected
from lowgear_proto.v1 import agent_pb2 as pb


async def answer_probe(request: pb.Probe, router: Router) -> pb.ProbeResult:
    """An address that an assignment could not hold gets no connection. It fails, with a reason."""
    result = pb.ProbeResult(id=request.id)
    asked: list[tuple[str, str, Endpoint]] = []
    for message in request.routes:
        for backend in message.backends:
            try:
                route = read_probed(message, backend)
                router.check([route])
            except Rejected as error:
                result.backends.add(
                    application=message.application, server=backend.server, failure=str(error)
                )
            else:
                asked.append((message.application, backend.server, route.backends[0].endpoint))
        await asyncio.sleep(0)  # a large fleet's probe must not hold up the event loop
    failures = await probe_twice(list({endpoint for _, _, endpoint in asked}))
    result.backends.extend(
        pb.BackendProbe(application=application, server=server, failure=failures[endpoint] or "")
        for application, server, endpoint in asked
        if endpoint in failures
    )
    return result
