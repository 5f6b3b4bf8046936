"""Least requests in the simulated fleet: who is sent it, how it rolls out, and what is said."""

import json
from dataclasses import replace

import pytest

from lowgear.control.changes.admission import replan
from lowgear.control.changes.jobs import Replan
from lowgear.control.revisions.records import Conditions
from lowgear.files.fleet_file import load_fleet
from lowgear.fleet.model import Listener, Sleep
from tests.control.api.test_warnings import running, shown, world  # noqa: F401
from tests.control.changes.test_admission import admitted
from tests.control.faultsim import events, fleets
from tests.control.harness import Controller, fleet_file, policy_file
from tests.control.rollout.test_steps import (
    BOTH,
    EVEN,
    FULL,
    OLD,
    changes,
    fleet,
    kill,
    policy,
    speeds,
    warnings,
)

# ruff: noqa: F811

CANNOT = "balancer lb1 cannot route by least requests"


def pooled(*arguments, **more):
    return replace(fleet(*arguments, **more), balancing="least-requests")


def weighted(**servers):
    """Each server's weight and its speed."""
    total = sum(weight for weight, _ in servers.values())
    plain = policy(**{name: (weight / total, speed) for name, (weight, speed) in servers.items()})
    return replace(plain, weights={"web": {name: weight for name, (weight, _) in servers.items()}})


LEAST = weighted(s1=(7, 8), s2=(1, 2))


def weights(world, balancer="lb1"):
    return tuple(backend.weight for backend in world.balancers[balancer].routes[0].backends)


def make_old(world, name="lb1"):
    world.hosts[name].is_old = True
    world.hosts[name].hang_up()
    world.hosts[name].suffer(None)
    world.wait(2)


def test_speeds_rise_before_the_balancing_changes_either_way(running, shown):
    seen = changes(running, lambda: (speeds(running), weights(running)))
    change = running.dry_run(pooled(), LEAST)
    assert (change.balancing_before, change.balancing_after) == ("random", "least-requests")
    assert change.routes[0].notes == ["least requests in place of shares"]
    running.roll_out(pooled(), LEAST)
    assert seen == [((3, 7), (0, 0)), ((8, 7), (0, 0)), ((8, 7), (7, 1)), ((8, 2), (7, 1))]
    assert "Planned with: least requests" in shown()
    (warning,) = running.dry_run(fleet(), OLD).warnings
    assert "from least requests to random shares" in warning
    assert "--balancing least-requests" in warning
    running.roll_back_and_wait()
    assert seen[4:] == [((8, 7), (7, 1)), ((8, 7), (0, 0)), ((3, 7), (0, 0))]


def test_pushes_dry_runs_and_roll_backs_are_refused_for_an_old_balancer(running):
    running.roll_out(pooled(), LEAST)
    running.roll_out(fleet(), OLD)
    make_old(running)
    for refusal in (
        running.roll_out(pooled(), LEAST).refusal,
        running.dry_run(pooled(), LEAST).refusal,
        running.roll_back_and_wait().refusal,
    ):
        assert CANNOT in refusal and "--balancing random" in refusal
    assert running.store.last_revision() == 3


def test_an_application_over_udp_is_refused(running):
    (web,) = pooled().applications
    udp = replace(pooled(), applications=(replace(web, listen=Listener("127.0.0.1", 8000, "udp")),))
    assert "UDP" in running.dry_run(udp, LEAST).refusal


def test_an_old_balancer_that_attaches_during_the_rollout_ends_it(running):
    kill(running, "lb1")
    request = running.push(pooled(), LEAST)
    running.wait(1)
    make_old(running)
    assert running.wait_until(lambda: running.outcome(request)) == "rolled back"
    assert CANNOT in running.state.reason and speeds(running) == (3, 7)


def test_an_old_balancer_that_was_away_keeps_its_routes_and_blocks_no_re_plan(world):
    world.roll_out(fleet("123", BOTH), EVEN)
    kill(world, "lb1")
    world.wait(6)
    least = weighted(s1=(6, 7), s2=(1, 1), s3=(1, 1))
    assert "not known to route by" in world.dry_run(pooled("123", BOTH), least).warnings[-1]
    world.roll_out(pooled("123", BOTH), least)
    make_old(world)
    assert (weights(world, "lb1"), weights(world, "lb2")) == ((0, 0, 0), (6, 1, 1))
    assert speeds(world, "123") == (7, 3, 3) and CANNOT in warnings(world)
    lb1 = next(agent for agent in world.status().agents if agent.name == "lb1")
    assert lb1.state == "rejected" and "least requests" in lb1.reason
    events.host(world, "s3", alive=False)
    assert world.wait_until(lambda: weights(world, "lb2") == (128, 128, 0))


def test_an_agent_that_is_downgraded_draws_at_random_so_servers_go_to_full_speed(running):
    running.roll_out(pooled(), LEAST)
    make_old(running)
    assert speeds(running) == (FULL, FULL) and CANNOT in warnings(running)
    assert "servers run at full speed" in warnings(running)
    running.roll_out(fleet(), OLD)
    assert speeds(running) == (3, 7)


THIRDS = weighted(s1=(1, 3), s2=(1, 3), s3=(1, 3))
UNEVEN = weighted(s1=(2, 4), s2=(1, 2), s3=(1, 2))


@pytest.mark.parametrize(
    ("old", "new"), [(EVEN, UNEVEN), (THIRDS, UNEVEN), (THIRDS, replace(UNEVEN, weights={}))]
)
def test_a_server_that_cannot_speed_up_gets_nothing_until_it_does(world, old, new):
    before, after = (replace(fleet("123"), balancing=each.balancing) for each in (old, new))
    world.roll_out(before, old)
    kill(world, "s1")
    assert "it will get no traffic" in world.dry_run(after, new).warnings[-1]
    world.roll_out(after, new)
    assert world.real_loads()["s1"] == 0 and speeds(world, "23") == (FULL, FULL)
    world.hosts["s1"].suffer(None)
    assert world.wait_until(lambda: speeds(world, "123") == (4, 2, 2))
    assert world.real_loads()["s1"] == pytest.approx(1)  # half of what lb1 carries


def test_a_weight_without_a_share_stands_in_for_the_dead_and_is_missed_itself(world):
    least = weighted(s1=(1, 4), s2=(1, 4), s3=(0, 1))
    least = replace(least, weights={"web": {"s1": 9, "s2": 9, "s3": 1}})
    world.roll_out(pooled("123"), least)
    assert world.servers["s3"].in_force.speed.planned_load > 0.5
    events.service(world, "web", "s1", alive=False)
    world.wait(1.5)
    assert speeds(world, "23") == (FULL, FULL)
    events.service(world, "web", "s1", alive=True)
    assert world.wait_until(lambda: world.is_at_rest() and weights(world) == (9, 9, 1))
    events.service(world, "web", "s3", alive=False)
    assert world.wait_until(lambda: weights(world) == (128, 128, 0))


def test_servers_that_should_sleep_stay_on_and_no_figure_claims_the_saving(running):
    plain, awake = fleet("123"), policy(s1=(0.5, 4), s2=(0.5, 4), s3=(0, 1))
    sleepy = replace(plain, servers=tuple(replace(s, sleep=Sleep(1, 9, 9)) for s in plain.servers))
    all_on = running.dry_run(plain, awake).power_after
    change = running.dry_run(sleepy, replace(awake, asleep=("s3",)))
    saving = plain.servers[2].idle_power - 1
    assert change.power_after == pytest.approx(all_on)
    assert f"is {all_on:.1f}, and not the plan's {all_on - saving:.1f}" in change.warnings[0]
    running.roll_out(sleepy, replace(awake, asleep=("s3",)))
    assert running.status().entry.power == pytest.approx(all_on)


@pytest.mark.parametrize("traffic", [1, 4])
def test_a_re_plan_and_a_stopgap_follow_the_policy_where_the_fleet_disagrees(tmp_path, traffic):
    document = policy_file(tmp_path, 3, 3, weights={"web": {"s1": 1, "s2": 1}}).read_bytes()
    pushed = admitted(load_fleet(fleet_file(tmp_path)).with_traffic(traffic), document, force=True)
    job = Replan(pushed, pushed, Conditions(frozenset({"s2"})), frozenset({("web", "s2")}))
    result = replan(job, fleets.plan)
    assert bool(result.shortfall) == (traffic == 4)
    assert json.loads(result.proposal.policy)["weights"] == {"web": {"s1": 256}}


@pytest.mark.slow
def test_the_commands_carry_weights_to_a_balancer_and_show_the_balancing(tmp_path):
    wanted = {"s1": 3, "s2": 1}
    files = fleet_file(tmp_path), policy_file(tmp_path, 1.5, 1, 0.6, weights={"web": wanted})
    with Controller(tmp_path, "--drain", 0) as controller:
        (balancer,) = controller.attach("lb", features=["least-requests"])
        disagreeing = controller.run("push", *files, "--force", "--dry-run")
        assert "push both with --balancing least-requests" in disagreeing.stderr
        agreeing = controller.run("push", *files, "--force", "--balancing", "least-requests")
        assert "Balancing: least-requests." in agreeing.stdout
        assert "--balancing" not in agreeing.stderr
        assert balancer.weights == wanted
        assert "least requests" in controller.run("history").stdout
        assert "name its file" in controller.run("push", files[1], "--balancing", "random").stderr
