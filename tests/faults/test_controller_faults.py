import re
import signal
import time

import pytest

from tests.faults.live import LEFT, RIGHT, SERVERS
from tests.waiting import until

# An agent that the step needs an answer from. While it is stopped, the rollout stays there.
HOLDS_UP = {"raise": "s-3", "move": "balancer", "lower": "s-1"}


def last_step(live, revision):
    events = re.findall(rf"revision {revision}: (?:step )?(\w+)", live.log("controller"))
    return events[-1] if events else None


def kill_controller_at(live, step):
    """Push RIGHT, and return its revision."""
    holder = live.processes.get(HOLDS_UP.get(step))
    if step in ("raise", "move"):
        holder.send_signal(signal.SIGSTOP)
    revision = live.push(RIGHT)
    if step == "lower":
        until(lambda: last_step(live, revision) == "drain", "the drain")
        holder.send_signal(signal.SIGSTOP)
    until(lambda: last_step(live, revision) in (step, "applied"), f"step {step}")
    live.kill("controller")
    if holder:
        holder.send_signal(signal.SIGCONT)
    assert last_step(live, revision) == step
    return revision


@pytest.mark.parametrize("step", ["raise", "move", "drain", "lower"])
def test_a_rollout_survives_the_controller_being_killed(live, step):
    with live.traffic() as traffic:
        assert traffic.served_by() == {"s-1", "s-2"}
        revision = kill_controller_at(live, step)
        # Wherever the traffic goes meanwhile, it meets at least its policy's speed.
        for server in traffic.served_by() - {None}:
            assert live.assignment(server)["speed"]["busy_speed"] >= 1.2
        live.start("controller")
        entry = live.ask(lambda client: client.watch(revision)).entry
        assert (entry.revision, entry.outcome) == (revision, "applied")
        live.await_rest()
        assert traffic.served_by() == {"s-2", "s-3"}
    assert {s: live.assignment(s)["speed"]["busy_speed"] for s in SERVERS} == RIGHT.speeds
    assert traffic.failed == []


def assert_policy_stays_in_force(live, traffic):
    assert traffic.served_by() == set(LEFT.routing["web"])
    for speed in (0.8, 1.2):  # the agent still follows idle and busy
        until(lambda speed=speed: live.speed("s-1") == speed, f"speed {speed}")


def losses(live):
    return [live.log(name).count("Carrying on without the controller") for name in live.agents]


def await_every_agent_noticing(live, before):
    def noticed():
        return all(now > then for now, then in zip(losses(live), before, strict=True))

    until(noticed, "the agents to give up on the controller")


def seconds_until_agents_are_back(live):
    began = time.monotonic()
    live.await_agents()
    return time.monotonic() - began


def test_the_policy_stays_in_force_while_the_controller_is_gone(live):
    with live.traffic() as traffic:
        before = losses(live)
        live.kill("controller")
        await_every_agent_noticing(live, before)
        traffic.next(600)  # long enough for the agents' back-off to reach its cap
        assert_policy_stays_in_force(live, traffic)
        starts = live.log("controller").count("listening on")
        live.start("controller")
        until(lambda: live.log("controller").count("listening on") > starts, "the controller")
        assert seconds_until_agents_are_back(live) < 10
    assert traffic.failed == []


def test_the_policy_stays_in_force_while_the_link_is_silent(live):
    with live.traffic() as traffic:
        before = losses(live)
        live.cable.go_silent()
        try:
            await_every_agent_noticing(live, before)
            until(lambda: not any(a.connected for a in live.status().agents), "the controller")
            assert_policy_stays_in_force(live, traffic)
        finally:
            live.cable.come_back()
        assert seconds_until_agents_are_back(live) < 10
        live.roll_out(RIGHT)
        assert traffic.served_by() == {"s-2", "s-3"}
    assert traffic.failed == []
