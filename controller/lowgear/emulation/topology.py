"""Where each part of an emulated fleet lives, and the command that starts it."""

from __future__ import annotations

import json
import random
import shlex
import socket
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from lowgear.emulation.haproxy import BackendServer, HaproxyInstance
from lowgear.emulation.host.cpufreq import build_tree
from lowgear.emulation.host.protocol import LOOPBACK
from lowgear.emulation.host.switch import sleep_command, wake_command
from lowgear.emulation.sandbox import EmulationError, Program
from lowgear.emulation.sizing import decision_seconds, longest_threshold
from lowgear.fleet.model import Balancer, Fleet, Server

# Below the ports that Linux and macOS give to outgoing connections, one of which could
# otherwise take a port between our choosing it and its owner binding it.
_PORTS = range(10_000, 32_768)
# Real seconds. No traffic starts until the first rollout has drained.
_LONGEST_DRAIN = 2.0
_REPORTS_IN_A_DECISION, _LONGEST_REPORT = 4, 1.0
_POWER_FILE = "power.json"


@dataclass(frozen=True)
class EmulatedHost:
    server: Server
    folder: Path
    port: int  # for all of its applications

    @property
    def sysfs(self) -> Path:
        return self.folder / "sys"

    @property
    def socket(self) -> Path:
        return self.folder / "activity"

    @property
    def durations_socket(self) -> Path:
        return self.folder / "activity.durations"


@dataclass(frozen=True)
class EmulatedBalancer:
    name: str
    folder: Path
    ports: Mapping[str, int]  # by application


@dataclass(frozen=True)
class Topology:
    folder: Path
    time_scale: float
    drain: float  # real seconds that a rollout leaves for the old routes' requests
    address: str  # the controller's
    hosts: tuple[EmulatedHost, ...]
    routers: tuple[EmulatedBalancer, ...]
    haproxies: Mapping[str, HaproxyInstance]  # by balancer; none with the loopback router
    compression: float | None = None  # of the day under gears. Without gears, no host really sleeps

    @property
    def sleepers(self) -> list[EmulatedHost]:
        return [host for host in self.hosts if self.compression and host.server.sleep]

    def listener_ports(self) -> dict[str, list[int]]:
        """The ports at which each application's clients may connect."""
        ports: dict[str, list[int]] = {}
        for router in self.routers:
            for application, port in router.ports.items():
                ports.setdefault(application, []).append(port)
        return ports

    def controller(self) -> Program:
        """It only watches latency, or full speed would make a bad policy look good."""
        store, addresses = str(self.folder / "store.db"), str(self.folder / "emulation.json")
        arguments = ["controller", "--listen", self.address, "--store", store]
        arguments += ["--emulation", addresses, "--drain", str(self.drain), "--no-act-on-latency"]
        if self.sleepers:
            arguments += ["--power", str(self.folder / _POWER_FILE)]
        return Program("the controller", "lowgear.cli", arguments, self.folder / "controller.log")

    def agents(self, guard: str = "arrivals") -> dict[str, Program]:
        """By default guards count arrivals: one that judged by load would take a stall for work."""
        programs = {}
        for host in self.hosts:
            role = ["--sysfs", str(host.sysfs), "--emulated", "--activity", "datagram"]
            role += ["--socket", str(host.socket), "--guard", guard]
            if host in self.sleepers:
                role += ["--sleep-command", shlex.join(sleep_command(host.folder))]
            programs[host.server.name] = self._agent(host.server.name, host.folder, role)
        for router in self.routers:
            haproxy = self.haproxies.get(router.name)
            role = ["--role", "balancer"]
            role += haproxy.agent_flags() if haproxy else ["--router", "loopback"]
            programs[router.name] = self._agent(router.name, router.folder, role)
        return programs

    def _agent(self, name: str, folder: Path, role: list[str]) -> Program:
        arguments = ["run", f"--name={name}", "--controller", self.address]
        arguments += ["--state-dir", str(folder / "state"), *role]
        if self.compression:
            between = decision_seconds(self.time_scale, self.compression) / _REPORTS_IN_A_DECISION
            arguments += ["--report-seconds", str(min(between, _LONGEST_REPORT))]
        return Program(f"the agent of {name}", "lowgear_agent", arguments, folder / "agent.log")


def build_topology(
    fleet: Fleet,
    folder: Path,
    time_scale: float,
    haproxy: str | None = None,
    compression: float | None = None,
) -> Topology:
    """Choose ports, and write the hosts' trees and the controller's map of addresses.

    Given the path of `haproxy`, each balancer routes through one of its own. Given a
    `compression`, it is for gears.
    """
    ports = free_ports()
    # Folders are numbered, since a name may be too long for a socket's path.
    hosts = tuple(
        EmulatedHost(server, folder / f"host{number}", next(ports))
        for number, server in enumerate(fleet.servers, 1)
    )
    routers = tuple(
        EmulatedBalancer(
            b.name, folder / f"balancer{number}", {a: next(ports) for a in b.applications}
        )
        for number, b in enumerate(_balancers(fleet), 1)
    )
    for host in hosts:
        build_tree(host.sysfs, host.server)
    for router in routers:
        router.folder.mkdir()
    addresses = {
        "time_scale": time_scale,
        "compression": compression or 1.0,
        "listeners": {router.name: router.ports for router in routers},
        "backends": {h.server.name: dict.fromkeys(h.server.applications, h.port) for h in hosts},
    }
    (folder / "emulation.json").write_text(json.dumps(addresses))
    drain = min(2 * longest_threshold(fleet) * time_scale, _LONGEST_DRAIN)
    if compression:  # a shift down waits for the last one's drain, and must not miss its turn
        drain = min(drain, decision_seconds(time_scale, compression) / 4)
    servers = [BackendServer(h.server.name, h.port, h.server.applications) for h in hosts]
    haproxies = {
        router.name: HaproxyInstance(
            haproxy, router.name, router.folder, router.ports, servers, bool(compression)
        )
        for router in routers
        if haproxy
    }
    address = f"{LOOPBACK}:{next(ports)}"
    topology = Topology(folder, time_scale, drain, address, hosts, routers, haproxies, compression)
    if topology.sleepers:
        _write_power_file(topology)
    return topology


def _write_power_file(topology: Topology) -> None:
    hosts = {h.server.name: {"command": wake_command(h.folder)} for h in topology.sleepers}
    path = topology.folder / _POWER_FILE
    path.touch(mode=0o600)
    path.write_text(json.dumps({"format": 1, "at_once": len(hosts), "hosts": hosts}))


def _balancers(fleet: Fleet) -> tuple[Balancer, ...]:
    """The fleet's own, and one more for any applications that they leave out."""
    covered = {name for balancer in fleet.balancers for name in balancer.applications}
    left_out = tuple(a.name for a in fleet.applications if a.name not in covered)
    if not left_out:
        return fleet.balancers
    taken = {s.name for s in fleet.servers} | {b.name for b in fleet.balancers}
    name = "balancer"
    while name in taken:
        name += "-1"
    return (*fleet.balancers, Balancer(name, left_out))


def free_ports() -> Iterator[int]:
    for port in random.SystemRandom().sample(_PORTS, 2000):
        with socket.socket() as probe:
            try:
                probe.bind((LOOPBACK, port))
            except OSError:
                continue
        yield port
    raise EmulationError(f"Found too few free ports on {LOOPBACK} to emulate this fleet.")
