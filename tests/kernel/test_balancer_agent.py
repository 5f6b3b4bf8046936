"""The real controller and the real balancer agent, as processes, over nftables."""

import contextlib
import json
import subprocess
import sys

from tests.agent.balancer.testbed import Bed, ask
from tests.agent.harness import AgentProcess, agent_command
from tests.kernel.network import Network
from tests.kernel.rig.commands import run
from tests.waiting import until

LOWGEAR = [sys.executable, "-m", "lowgear.cli"]
SEQUENCE = ["a", "b", "a", "a", "b"]


def write_fleet_and_policy(folder, listener, servers):
    application = {
        "name": "api",
        "interarrival": {"distribution": "exponential", "mean": 0.1},
        "work": {"distribution": "exponential", "mean": 0.02},
        "listen": {"address": str(listener.address), "port": listener.port},
    }
    hosts = [
        {
            "name": server.name,
            "speed": {"min": 1, "max": 3},
            "power": {"base": 40, "coefficient": 3, "exponent": 3},
            "applications": ["api"],
            "address": str(server.endpoint.address),
            "ports": {"api": server.endpoint.port},
        }
        for server in servers
    ]
    fleet = {"format": 1, "slo": {"threshold": 0.1, "violation": 0.05}, "servers": hosts}
    fleet |= {"applications": [application], "balancers": [{"name": "lb"}]}
    policy = {"format": 1, "method": "m2", "speeds": {"a": 2, "b": 2}}
    policy |= {"routing": {"api": {"a": 0.6, "b": 0.4}}, "sequences": {"api": SEQUENCE}}
    (folder / "fleet.yaml").write_text(json.dumps(fleet))
    (folder / "policy.json").write_text(json.dumps(policy))
    return [folder / "fleet.yaml", folder / "policy.json"]


def start_agent(bed, *arguments):
    agent = AgentProcess(["run", *arguments], bed.state_dir / f"{arguments[1]}.log")
    bed.callback(agent.kill)
    return agent


def test_a_pushed_sequence_outlives_the_controller_and_a_killed_agent(tmp_path):
    with (
        contextlib.closing(Network()) as network,
        network.balancer,  # where the controller's usual port is sure to be free
        Bed(network, None, tmp_path) as bed,
    ):
        listener, servers = bed.listener(), bed.servers("ab")
        controller = subprocess.Popen([*LOWGEAR, "controller", "--store", tmp_path / "store"])
        bed.enter_context(controller)
        bed.callback(controller.kill)
        state = ["--state-dir", tmp_path / "lb"]
        arguments = ["--name", "lb", "--role", "balancer", "--router", "nftables", *state]
        agent = start_agent(bed, *arguments)
        until(lambda: "Connected" in agent.log)
        run(*LOWGEAR, "push", "--force", *write_fleet_and_policy(tmp_path, listener, servers))
        assert bed.picks(listener, 10) == SEQUENCE * 2

        established = bed.connect(listener)
        with bed.load(listener) as outcomes:
            controller.kill()
            agent.kill()
            agent = start_agent(bed, *arguments)
            until(lambda: "Applied" in agent.log)
            assert agent.stop() == 0
        assert set(outcomes) == {"a", "b"}
        assert ask(established) == "a"
        assert sorted(bed.picks(listener, 5)) == sorted(SEQUENCE)

        assert "the nftables table inet lowgear" in run(*agent_command("restore", *state))
        assert run("nft", "list", "ruleset") == ""
