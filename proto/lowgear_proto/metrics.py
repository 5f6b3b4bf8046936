"""The Prometheus endpoint of the controller and of each agent. It is slow to import."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.registry import Collector

from lowgear_proto.address import Address
from lowgear_proto.errors import ChannelError


@contextmanager
def serve_metrics(address: Address, collector: Collector) -> Iterator[Address]:
    """Yields the address with its real port, which matters if port 0 was asked for."""
    registry = CollectorRegistry()
    registry.register(collector)
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise ChannelError(
            f"Cannot serve metrics on {address}: {error.strerror}. Choose another --metrics."
        ) from error
    with server:
        try:
            yield Address(address.host, server.server_port)
        finally:
            server.shutdown()
