"""Where listeners and back ends are: as the fleet file says, or on loopback in an emulation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from pydantic import PositiveFloat, TypeAdapter, ValidationError

from lowgear.errors import InputError
from lowgear.fleet.model import Application, Fleet, Listener, Server

_LOOPBACK = "127.0.0.1"


class Addresses(Hashable, Protocol):
    @property
    def time_scale(self) -> float:
        """Real seconds in one unit of the fleet's time."""

    @property
    def compression(self) -> float:
        """How many seconds of the day pass in one unit of the fleet's time."""

    @property
    def is_emulated(self) -> bool:
        """Hosts whose sleep is only emulated need no proof that they wake."""

    def listeners(self, fleet: Fleet) -> Mapping[str, Mapping[str, Listener]]:
        """For each balancer, where each of its applications listens."""

    def backend(self, server: Server, application: Application) -> tuple[str, int]:
        """The address and the port at which a server takes an application's connections."""


class RealAddresses:
    """What the fleet file leaves out is empty. Only a balancer that knows names can route that."""

    time_scale = compression = 1.0
    is_emulated = False

    def listeners(self, fleet: Fleet) -> Mapping[str, Mapping[str, Listener]]:
        applications = {application.name: application for application in fleet.applications}
        return {
            balancer.name: {name: _listener(applications[name]) for name in balancer.applications}
            for balancer in fleet.balancers
        }

    def backend(self, server: Server, application: Application) -> tuple[str, int]:
        return server.address or "", server.ports.get(application.name, _listener(application).port)


def _listener(application: Application) -> Listener:
    return application.listen or Listener("", 0)


@dataclass(frozen=True)
class _Ports:
    time_scale: PositiveFloat
    listeners: Mapping[str, Mapping[str, int]]
    backends: Mapping[str, Mapping[str, int]]
    compression: PositiveFloat = 1.0


class EmulatedAddresses:
    """The ports and the clock of a running emulation, from the file that it wrote."""

    is_emulated = True

    def __init__(self, path: Path) -> None:
        try:
            self._ports = TypeAdapter(_Ports).validate_json(path.read_bytes())
        except (OSError, ValidationError) as error:
            raise InputError(f"{path} does not describe an emulation: {error}") from error
        self.time_scale, self.compression = self._ports.time_scale, self._ports.compression

    def listeners(self, fleet: Fleet) -> Mapping[str, Mapping[str, Listener]]:
        names = {application.name for application in fleet.applications}
        return {
            balancer: {app: Listener(_LOOPBACK, ports[app]) for app in ports if app in names}
            for balancer, ports in self._ports.listeners.items()
        }

    def backend(self, server: Server, application: Application) -> tuple[str, int]:
        port = self._ports.backends.get(server.name, {}).get(application.name)
        if port is None:
            raise InputError(
                f"The running emulation has no {application.name} on server {server.name}. "
                "Push the fleet that it was started with, or emulate this one."
            )
        return _LOOPBACK, port
