"""The fleet's names in HAProxy: the same, unless the operator maps them. No I/O."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from lowgear_agent.balancer.routers.haproxy.snapshot import Slot

# All that HAProxy allows in a name. It leaves no way to end a command and begin another.
NAME = re.compile(r"[A-Za-z0-9_.:-]+")


@dataclass(frozen=True)
class NameMap:
    backends: Mapping[str, str] = field(default_factory=dict)  # by application
    servers: Mapping[str, str] = field(default_factory=dict)  # by SERVER or APPLICATION/SERVER

    def backend(self, application: str) -> str:
        return self.backends.get(application, application)

    def slot(self, application: str, server: str) -> Slot:
        mapped = self.servers.get(f"{application}/{server}") or self.servers.get(server, server)
        return Slot(self.backend(application), mapped)
