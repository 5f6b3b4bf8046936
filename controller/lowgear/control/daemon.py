"""Serves the controller over gRPC until it is told to stop."""

from __future__ import annotations

import asyncio
import gc
import logging
import signal
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from lowgear.control.api.certificates import expiry_of
from lowgear.control.api.metrics import StatusCollector
from lowgear.control.changes.planner_process import run_job
from lowgear.control.controller import Controller
from lowgear.control.options import ControllerOptions
from lowgear.control.power.interface import PowerSettings
from lowgear.control.revisions.addresses import Addresses
from lowgear.control.rollout.record import UNKNOWN
from lowgear.control.rollout.step_log import log_step
from lowgear.control.store.sqlite import Store
from lowgear_proto.address import Address
from lowgear_proto.channel import open_server
from lowgear_proto.file_limit import raise_file_limit
from lowgear_proto.metrics import serve_metrics
from lowgear_proto.tls import TlsFiles
from lowgear_proto.v1 import agent_pb2, agent_pb2_grpc, operator_pb2, operator_pb2_grpc

log = logging.getLogger(__name__)

_STOP_SECONDS = 2.0


async def serve(
    listen: str,
    store_path: Path,
    addresses: Addresses,
    options: ControllerOptions,
    *,
    tls: TlsFiles | None,
    allow_plaintext: bool,
    metrics: Address | None,
    power: PowerSettings | None = None,
) -> None:
    raise_file_limit()  # each agent takes one
    gc.set_threshold(50_000)  # or a large rollout spends much of its time tracing live streams
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    server, address = open_server(listen, tls, allow_plaintext=allow_plaintext)
    expires = expiry_of(tls.cert) if tls else None
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(store_path)))
        planner = partial(run_job, patience=options.plan_timeout)
        controller = Controller(store, addresses, options, planner, expires, power)
        if metrics:
            serving = serve_metrics(metrics, StatusCollector(controller.reporter))
            log.info("metrics on %s", stack.enter_context(serving))
        await _add_services(server, controller)
        await server.start()
        log.info("listening on %s %s", address, "with mutual TLS" if tls else "in plain text")
        if (rollout := controller.state.rollout).target == UNKNOWN and not rollout.failed:
            log.info("%s holds no policy yet; waiting for a push", store_path)
        else:
            log_step(rollout)
        try:
            async with asyncio.TaskGroup() as group:
                work = group.create_task(controller.run())
                await stop.wait()
                log.info("stopping on a signal; agents keep their assignments")
                work.cancel()
        finally:
            await server.stop(grace=None)
            # The calls that this cut off, and any write to the store, are still winding up.
            if unfinished := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(unfinished, timeout=_STOP_SECONDS)


async def _add_services(server: grpc.aio.Server, controller: Controller) -> None:
    agent_pb2_grpc.add_AgentServiceServicer_to_server(controller.agent_service, server)
    operator_pb2_grpc.add_OperatorServiceServicer_to_server(controller.operator_service, server)
    ours = [
        service.full_name
        for module in (agent_pb2, operator_pb2)
        for service in module.DESCRIPTOR.services_by_name.values()
    ]
    checks = health.aio.HealthServicer()
    for name in ours:
        await checks.set(name, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection(
        [*ours, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
