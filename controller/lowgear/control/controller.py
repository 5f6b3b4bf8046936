"""The controller's parts, put together. The store, the planner and the network are handed in."""

from __future__ import annotations

import asyncio

from lowgear.control.agent_service import AgentService
from lowgear.control.changes import Changes
from lowgear.control.conductor import Conductor
from lowgear.control.jobs import Planner
from lowgear.control.monitor import Monitor
from lowgear.control.operator_service import OperatorService
from lowgear.control.replanner import Replanner
from lowgear.control.settings import Settings
from lowgear.control.site import Site
from lowgear.control.status import Reporter
from lowgear.control.store import Store


class Controller:
    def __init__(
        self,
        store: Store,
        site: Site,
        settings: Settings,
        planner: Planner,
        certificate_expiry: float | None = None,
    ) -> None:
        self.conductor = conductor = Conductor(store, site, settings)
        changes, monitor = Changes(conductor, planner), Monitor(conductor)
        replanner = Replanner(conductor, changes, monitor, planner)
        self.reporter = Reporter(conductor, monitor, replanner, certificate_expiry)
        self.agent_service = AgentService(conductor)
        self.operator_service = OperatorService(conductor, changes, self.reporter)
        self._loops = conductor, monitor, replanner

    async def run(self) -> None:
        """Until it is cancelled."""
        async with asyncio.TaskGroup() as group:
            for loop in self._loops:
                group.create_task(loop.run())
