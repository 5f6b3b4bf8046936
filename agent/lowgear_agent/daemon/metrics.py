"""Prometheus metrics, made from the agent's latest report so that a scrape touches nothing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from lowgear_agent.balancer.routers.connection_limits import MASQUERADE_PORTS
from lowgear_agent.daemon.agent import Agent
from lowgear_agent.daemon.link import Link
from lowgear_proto.v1 import agent_pb2 as pb

PREFIX = "lowgear_agent_"


class AgentCollector(Collector):
    def __init__(self, agent: Agent, link: Link) -> None:
        self._agent = agent
        self._link = link

    def collect(self) -> Iterator[Metric]:
        report, in_force = self._agent.latest_report, self._agent.in_force
        yield Gauge(PREFIX + "connected", "1 while linked to the controller.", self._link.connected)
        yield Gauge(PREFIX + "warnings", "Conditions that need an operator.", len(report.warnings))
        fallen_back = self._agent.fallback.is_in_force
        yield Gauge(PREFIX + "fallback", "1 while it follows its fallback.", fallen_back)
        if in_force:
            yield Gauge(PREFIX + "revision", "The revision in force.", in_force.revision)
        answers = Counter(PREFIX + "assignments", "Assignments answered.", labels=["result"])
        for result, count in self._agent.answers.items():
            answers.add_metric([result], count)
        yield answers
        if report.HasField("host"):
            yield from _host_metrics(report.host)
        if report.HasField("balancer"):
            yield from balancer_metrics(report.balancer)
        if report.late_counts:
            yield from _late_metrics(report.late_counts)


def _late_metrics(counts: Sequence[pb.LateCount]) -> Iterator[Metric]:
    labels = ["application", "server", "threshold_seconds"]
    timed = Counter(PREFIX + "timed_requests", "Requests that were timed.", labels=labels)
    late = Counter(PREFIX + "late_requests", "Those that failed or were late.", labels=labels)
    for count in counts:
        values = [count.application, count.server, repr(count.threshold_seconds)]
        timed.add_metric(values, count.requests)
        late.add_metric(values, count.late)
    yield from (timed, late)


def _host_metrics(host: pb.HostReport) -> Iterator[Metric]:
    """What is unknown is absent, never zero."""
    yield Gauge(PREFIX + "guarding", "1 while the overload guard holds full speed.", host.guarding)
    if host.speed:
        yield Gauge(PREFIX + "speed_hertz", "The speed last set.", host.speed * 1e9)
    if host.HasField("requests_present"):
        yield Gauge(PREFIX + "requests_present", "Requests in service.", host.requests_present)
    if host.HasField("busy_seconds"):
        yield Counter(PREFIX + "busy_seconds", "Busy time, averaged over cores.", host.busy_seconds)
    if host.HasField("work"):
        yield Counter(PREFIX + "work_cycles", "Work done.", host.work * 1e9)
    if host.HasField("cpu_work"):
        yield Counter(PREFIX + "cpu_cycles", "All that the CPUs did.", host.cpu_work * 1e9)
    if host.HasField("energy_joules"):
        yield Counter(PREFIX + "energy_joules", "Energy measured by RAPL.", host.energy_joules)


def balancer_metrics(balancer: pb.BalancerReport) -> Iterator[Metric]:
    labels = ["application", "server"]
    healthy = Gauge(PREFIX + "backend_healthy", "1 while it passes its checks.", labels=labels)
    connections = Counter(PREFIX + "backend_connections", "Connections routed.", labels=labels)
    ports = Gauge(PREFIX + "backend_masquerade_ports", "Source ports in use.", labels=labels)
    present = Gauge(PREFIX + "backend_requests_present", "Served or queued.", labels=labels)
    for backend in balancer.backends:
        if backend.HasField("present"):
            present.add_metric([backend.application, backend.server], backend.present)
        if backend.HasField("masquerade_ports"):
            ports.add_metric([backend.application, backend.server], backend.masquerade_ports)
        healthy.add_metric([backend.application, backend.server], backend.healthy)
        connections.add_metric([backend.application, backend.server], backend.connections)
    yield from (healthy, connections)
    if present.samples:
        yield present
    if ports.samples:
        yield ports
        yield Gauge(PREFIX + "masquerade_ports_limit", "Ports for each back end.", MASQUERADE_PORTS)
    if balancer.HasField("conntrack_entries"):
        yield Gauge(PREFIX + "conntrack_entries", "Tracked flows.", balancer.conntrack_entries)
    if balancer.HasField("conntrack_limit"):
        yield Gauge(
            PREFIX + "conntrack_entries_limit", "nf_conntrack_max.", balancer.conntrack_limit
        )
