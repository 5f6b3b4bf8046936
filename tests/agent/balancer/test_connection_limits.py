"""Warnings about the kernel's limits on connections."""

import asyncio
import errno
from ipaddress import ip_address

from lowgear_agent.balancer.routers import conntrack
from lowgear_agent.balancer.routers.connection_limits import ConnectionLimits, table_warning
from lowgear_agent.balancer.routes import Backend, Endpoint, Route
from lowgear_agent.daemon.metrics import balancer_metrics
from lowgear_proto.v1 import agent_pb2 as pb

ENDPOINT = Endpoint(ip_address("192.0.2.1"), 80, "tcp")
ROUTES = [Route("api", ENDPOINT, (Backend("a", ENDPOINT, 1.0),))]


def test_what_cannot_be_read_is_unknown_and_a_warning_only_where_it_is_needed(
    monkeypatch, tmp_path
):
    async def refuse(_):
        raise OSError(errno.EINVAL, "Invalid argument")

    async def look(**options):
        limits = ConnectionLimits(**options)
        limits.refresh(ROUTES)
        await asyncio.sleep(0)
        assert (limits.table, limits.ports) == (None, {})
        return limits.warnings()

    monkeypatch.setattr(conntrack, "_SYSCTLS", tmp_path)
    monkeypatch.setattr(conntrack, "ports_in_use", refuse)
    table, ports = asyncio.run(look(needs_conntrack=True, masquerade=True))
    assert "Cannot read net.netfilter" in table and "modprobe nf_conntrack_netlink" in ports
    assert asyncio.run(look(needs_conntrack=False, masquerade=False)) == []


def test_what_is_unknown_has_no_metric():
    report = pb.BalancerReport(backends=[pb.BackendReport(application="api", server="a")])
    names = {sample.name for family in balancer_metrics(report) for sample in family.samples}
    assert names == {"lowgear_agent_backend_healthy", "lowgear_agent_backend_connections_total"}


def test_a_table_without_a_limit_is_never_full():
    assert table_warning(conntrack.TableUse(entries=10**6, limit=0)) is None
