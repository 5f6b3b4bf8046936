"""`lowgear-agent run`: start the role, keep the link and the clock going, and clean up."""

from __future__ import annotations

import asyncio
import logging
from contextlib import AsyncExitStack

from lowgear_agent.daemon.agent import Agent
from lowgear_agent.daemon.link import ControllerTarget, Link
from lowgear_agent.signals import on_stop_signal
from lowgear_proto.address import Address

log = logging.getLogger(__name__)

REPORT_SECONDS = 1.0


async def serve(agent: Agent, controller: ControllerTarget, metrics: Address | None) -> None:
    """Run until a signal says stop."""
    stop = asyncio.Event()
    on_stop_signal(stop.set)
    await controller.channel().close()  # refuse bad settings before touching the host
    link = Link(agent, controller, agent.prober)
    async with AsyncExitStack() as held:
        if metrics:
            # These are slow to import, and often not wanted.
            from lowgear_agent.daemon.metrics import AgentCollector
            from lowgear_proto.metrics import serve_metrics

            held.enter_context(serve_metrics(metrics, AgentCollector(agent, link)))
        held.push_async_callback(agent.close)
        await agent.start()
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in (link.keep_up(), _run_ticks(agent, link))]
            await stop.wait()
            log.info("Stopping, on a signal")
            for task in tasks:
                task.cancel()


async def _run_ticks(agent: Agent, link: Link) -> None:
    """Tick and report from one task, which wakes an idle host less often than two would."""
    clock = asyncio.get_running_loop().time
    report_due = clock()
    while True:
        pause = await agent.tick()
        if clock() >= report_due:
            report_due = clock() + REPORT_SECONDS - min(pause, REPORT_SECONDS) / 2
            link.send_report(await agent.report())
        await agent.until_next_tick()
