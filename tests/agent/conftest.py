import tempfile
from pathlib import Path

import pytest

from tests.agent.harness import AgentProcess, ScriptedController, Server
from tests.agent.trees import Host


@pytest.fixture
def bare_host():
    # pytest's own folders are too deep for the path of a Unix socket.
    with tempfile.TemporaryDirectory() as folder:
        yield Host(Path(folder).resolve())


@pytest.fixture
def host(bare_host):
    return bare_host.add_table_policy()


@pytest.fixture
def controller():
    scripted = ScriptedController()
    yield scripted
    scripted.stop()


@pytest.fixture
def spawn(tmp_path):
    started = []

    def start(*arguments, **options):
        started.append(AgentProcess(arguments, tmp_path / f"agent-{len(started)}.log", **options))
        return started[-1]

    yield start
    for agent in started:
        agent.kill()


@pytest.fixture
def serve(bare_host):
    servers = []

    def start(**options):
        servers.append(Server(bare_host, **options))
        return servers[-1].start()

    yield start
    for server in servers:
        server.close()
