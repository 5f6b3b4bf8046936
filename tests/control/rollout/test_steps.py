"""Rollouts in the simulated fleet, case by case."""

from dataclasses import replace

import pytest

from lowgear.control.rollout.record import Step
from lowgear.fleet.policy import Policy
from tests.control.faultsim import events
from tests.control.faultsim.fleets import make_fleet, with_typos
from tests.control.faultsim.loop import VirtualLoop
from tests.control.faultsim.world import World

FULL = 10
BOTH = ("lb1", "lb2")


def fleet(servers="12", balancers=("lb1",), loads=None):
    loads = loads or {"web": 4}
    return make_fleet(loads, {f"s{n}": list(loads) for n in servers}, balancers)


def policy(**servers):
    """Each server's share and its speed, or its ladder."""
    ladders = {name: speed for name, (_, speed) in servers.items() if isinstance(speed, tuple)}
    speeds = {name: max(ladders.get(name, [speed])) for name, (_, speed) in servers.items()}
    shares = {name: share for name, (share, _) in servers.items()}
    return Policy("manual", None, {"web": shares}, speeds, ladders)


OLD = policy(s1=(0.25, 3), s2=(0.75, 7))
NEW = policy(s1=(0.875, 8), s2=(0.125, 2))
EVEN = policy(s1=(1 / 3, 3), s2=(1 / 3, 3), s3=(1 / 3, 3))


@pytest.fixture
def world():
    world = World(VirtualLoop(), fleet("1234", BOTH, {"web": 4, "api": 2}))
    world.wait(1)
    yield world
    world.close()


@pytest.fixture
def running(world):
    world.roll_out(fleet(), OLD)
    return world


def speeds(world, servers="12"):
    return tuple(world.servers[f"s{n}"].speed for n in servers)


def shares(world, balancer="lb1"):
    return {b.server: b.share for b in world.balancers[balancer].routes[0].backends}


def changes(world, observe):
    """Every value that `observe` takes from now on, as agents apply their assignments."""
    seen = [observe()]
    world.after_assignment = lambda: observe() == seen[-1] or seen.append(observe())
    return seen


def kill(world, *names):
    for name in names:
        world.hosts[name].suffer("killed")
    world.wait(0)


def warnings(world):
    return " ".join(world.status().warnings)


def test_speeds_rise_then_traffic_moves_then_speeds_fall(running):
    seen = changes(running, lambda: (speeds(running), shares(running)["s1"]))
    running.roll_out(fleet(), NEW)
    assert seen == [((3, 7), 0.25), ((8, 7), 0.25), ((8, 7), 0.875), ((8, 2), 0.875)]


def test_the_first_rollout_runs_at_full_speed_until_unknown_traffic_has_drained(world):
    world.roll_out(fleet(), OLD)
    first, last = (assignment.speed for assignment in world.servers["s1"].received)
    assert first.paused and "how the traffic is routed" in first.full_speed_reason
    assert (last.paused, last.busy_speed) == (False, 3)


@pytest.mark.parametrize(
    ("old", "new", "between"),
    [((2, 6), (3, 4, 9), [3, 6, 9]), (5, (3, 7), [5, 7]), ((3, 7), 5, [])],
)
def test_ladders_are_raised_rung_by_rung_and_never_sent_for_a_policy_without(
    world, old, new, between
):
    for speed in (old, new):
        world.roll_out(fleet("1"), policy(s1=(1, speed)))
    raised = world.servers["s1"].received[2].speed
    assert (raised.ladder, raised.busy_speed) == (between, max(between, default=7))


def test_a_host_that_the_new_fleet_calls_slower_is_not_asked_for_its_old_speed(running):
    slower = make_fleet({"web": 4}, {"s1": ["web"], "s2": ["web"]}, top_speeds={"s2": 5.0})
    seen = changes(running, lambda: speeds(running))
    running.roll_out(slower, NEW)
    assert (8, 5) in seen


@pytest.mark.parametrize("culprit", ["s1", "lb1"])
def test_a_rejection_ends_on_the_previous_policy(running, culprit):
    running.hosts[culprit].fault = "rejecting"
    request = running.roll_out(fleet(), NEW)
    assert running.store.entry(request.revision).reason == f"{culprit} rejected it: no"
    running.wait(3)
    assert (speeds(running), shares(running)["s1"]) == ((3, 7), 0.25)


@pytest.mark.parametrize("rejecting", [None, "s1", "lb1"])
@pytest.mark.parametrize("writes", range(1, 10))
def test_a_crash_after_any_step_changes_nothing_in_the_end(running, writes, rejecting):
    if rejecting:
        running.hosts[rejecting].fault = "rejecting"
    running.writes_until_crash = writes
    running.push(fleet(), NEW)
    running.wait(6)
    running.start()
    running.wait(6)
    assert running.store.entry(2).outcome == ("rolled back" if rejecting else "applied")
    assert shares(running)["s1"] == (0.25 if rejecting else 0.875)
    # A balancer that rejects after a restart cannot say which routes it kept.
    assert speeds(running) in {None: [(8, 2)], "s1": [(3, 7)], "lb1": [(3, 7), (8, 7)]}[rejecting]


def test_an_agent_that_dies_during_a_step_rolls_it_back(running):
    running.hosts["s1"].suffer("partitioned")
    request = running.roll_out(fleet(), NEW)
    assert running.store.entry(request.revision).reason == "s1 did not answer in time at step raise"
    assert shares(running)["s1"] == 0.25


def test_a_first_push_that_timed_out_can_be_made_again(world):
    world.hosts["s1"].lag = world.hosts["s2"].lag = 15
    assert world.outcome(world.roll_out(fleet(), OLD)) == "rolled back"
    world.hosts["s1"].lag = world.hosts["s2"].lag = 1
    world.wait(5)
    assert world.outcome(world.roll_out(fleet(), OLD)) == "applied"


def test_a_balancer_that_never_answers_may_have_moved_the_traffic_after_all(running):
    running.hosts["lb1"].suffer("mute")
    running.roll_out(fleet(), NEW)
    assert (running.state.step, running.state.target, speeds(running)) == (Step.DONE, 1, (8, 7))
    running.hosts["lb1"].suffer(None)
    running.wait(5)
    assert speeds(running) == (3, 7)


def test_a_server_that_is_down_keeps_its_old_share_while_the_others_run_at_full_speed(running):
    kill(running, "s1")
    running.planner_fails = True
    seen = changes(running, lambda: (speeds(running), shares(running)["s1"]))
    assert running.outcome(running.roll_out(fleet(), NEW)) == "applied"
    assert "Running s2 at full speed" in warnings(running)
    assert "The agent of s1 has not confirmed" in warnings(running)
    running.hosts["s1"].suffer(None)
    running.wait(8)
    assert seen == [
        ((3, 7), 0.25),
        ((3, FULL), 0.25),
        ((8, FULL), 0.25),
        ((8, FULL), 0.875),
        ((8, 2), 0.875),
    ]


def test_a_server_that_is_down_but_fast_enough_gets_its_new_share(running):
    kill(running, "s2")
    running.roll_out(fleet(), policy(s1=(0.125, 3), s2=(0.875, 7)))
    assert shares(running)["s2"] == 0.875


def test_a_new_server_gets_no_traffic_before_its_agent_answers(running):
    kill(running, "s3")
    running.roll_out(fleet("13"), policy(s1=(0.5, 3), s3=(0.5, 3)))
    assert (shares(running), speeds(running, "1")) == ({"s1": 1, "s3": 0}, (FULL,))


def test_a_standby_stands_in_when_the_only_planned_server_is_down(running):
    kill(running, "s1")
    running.roll_out(fleet(), policy(s1=(1, 9), s2=(0, 0.2)))
    assert (shares(running), speeds(running)) == ({"s1": 0.25, "s2": 0.75}, (3, FULL))


def test_traffic_is_not_moved_to_a_slow_server_that_cannot_be_told_to_speed_up(running):
    kill(running, "s1")
    request = running.roll_out(fleet("1"), policy(s1=(1, 9)))
    assert "it would overload s1" in running.store.entry(request.revision).reason
    assert shares(running) == {"s1": 0.25, "s2": 0.75}


def test_traffic_is_not_moved_where_even_full_speed_would_not_hold_it(world):
    heavy = {"web": 12}
    world.roll_out(fleet("123", loads=heavy), policy(s1=(0.1, 2), s2=(0.45, 9), s3=(0.45, 9)))
    kill(world, "s1")
    request = world.roll_out(fleet("12", loads=heavy), policy(s1=(0.5, 10), s2=(0.5, 10)))
    assert "it would overload s2" in world.store.entry(request.revision).reason


def test_a_server_that_returns_first_is_sped_up_before_it_stands_in_for_another(world):
    world.roll_out(fleet("123"), policy(s1=(0.1, 1), s2=(0.8, 6), s3=(0.1, 1)))
    kill(world, "s1", "s3")
    world.planner_fails = True
    world.roll_out(fleet("123"), policy(s1=(0.4, 3), s2=(0.2, 2), s3=(0.4, 3)))
    world.wait(3)
    seen = changes(world, lambda: (speeds(world, "1"), round(shares(world)["s1"], 3)))
    world.hosts["s1"].suffer(None)
    world.wait(20)
    assert seen == [((1,), 0.1), ((3,), 0.1), ((FULL,), 0.1), ((FULL,), 0.6)]


def test_a_server_that_returns_first_is_not_sent_more_than_full_speed_holds(world):
    hosting = {name: ["web"] for name in ("s1", "s2", "s3")}
    small = make_fleet({"web": 4}, hosting, top_speeds={"s1": 4.0})
    world.roll_out(small, policy(s1=(0.05, 1), s2=(0.9, 6), s3=(0.05, 1)))
    kill(world, "s1", "s3")
    world.planner_fails = True
    world.roll_out(small, policy(s1=(0.5, 3.5), s2=(0, 0.2), s3=(0.5, 3.5)))
    world.hosts["s1"].suffer(None)
    world.wait(20)
    assert shares(world)["s1"] <= 0.5
    world.hosts["s3"].suffer(None)
    world.wait(20)
    assert shares(world) == {"s1": 0.5, "s2": 0, "s3": 0.5}


def test_an_application_that_the_operator_routes_counts_towards_a_servers_load(world):
    both = make_fleet({"web": 4, "api": 4}, {"s1": ["web"], "s2": ["web", "api"], "s3": ["web"]})
    both = replace(both, balancers=(replace(both.balancers[0], applications=("web",)),))

    def routing(web, speeds):
        return Policy("manual", None, {"web": web, "api": {"s2": 1}}, speeds)

    world.roll_out(both, routing({"s3": 1}, {"s1": 0.2, "s2": 7, "s3": 7}))
    kill(world, "s1")
    pushed = routing({"s1": 0.75, "s2": 0.25}, {"s1": 5, "s2": 8.5, "s3": 0.2})
    assert "would overload s2" in world.store.entry(world.roll_out(both, pushed).revision).reason


@pytest.mark.parametrize("hung", ["s2", "lb2"])
def test_an_agent_that_hung_long_before_a_push_does_not_roll_it_back(world, hung):
    world.roll_out(fleet(balancers=BOTH), OLD)
    world.planner_fails = True
    world.wait(5)
    world.hosts[hung].suffer("mute")
    world.wait(20)
    assert world.outcome(world.roll_out(fleet(balancers=BOTH), NEW)) == "applied"


def test_a_balancer_that_the_fleet_has_dropped_keeps_nobody_at_full_speed(world):
    world.roll_out(fleet("123", BOTH), EVEN)
    world.roll_out(fleet("123"), EVEN)
    world.planner_fails = True
    events.service(world, "web", "s3", False)
    world.wait(2)
    assert speeds(world) == (FULL, FULL)
    events.service(world, "web", "s3", True)
    world.wait(10)
    assert speeds(world) == (3, 3)


def test_a_balancer_that_is_down_keeps_its_revision_live_until_the_fleet_drops_it(world):
    world.roll_out(fleet(balancers=BOTH), OLD)
    kill(world, "lb2")
    for speed in (9, 8):
        pushed = policy(s1=(0.875, speed), s2=(0.125, 2))
        assert world.outcome(world.roll_out(fleet(balancers=BOTH), pushed)) == "applied"
    assert speeds(world) == (8, 7)  # the revision in between, which it never had, is not kept
    world.roll_out(fleet(), NEW)
    assert speeds(world) == (8, 2)


def test_servers_hold_any_mix_of_two_policies_that_balancers_route_by(world):
    two = fleet(balancers=BOTH, loads={"web": 2, "api": 2})
    apart = {"web": {"s1": 1}, "api": {"s2": 1}}
    swapped = {"web": {"s2": 1}, "api": {"s1": 1}}
    world.roll_out(two, Policy("manual", None, apart, {"s1": 4, "s2": 4}))
    kill(world, "lb2")
    world.roll_out(two, Policy("manual", None, swapped, {"s1": 4, "s2": 4}))
    assert speeds(world) == (FULL, FULL)
    world.hosts["lb2"].suffer(None)
    world.wait(8)
    assert speeds(world) == (4, 4)


def test_the_survivors_of_a_death_run_at_full_speed_until_a_plan_covers_them(world):
    world.roll_out(fleet("123"), EVEN)
    world.planner_fails = True
    events.service(world, "web", "s3", False)
    world.wait(2)
    assert speeds(world) == (FULL, FULL) and "balancers avoid web on s3" in warnings(world)
    seen = changes(world, lambda: speeds(world))
    events.restart_controller(world)
    world.wait(10)
    assert seen == [(FULL, FULL)]
    world.planner_fails = False
    world.wait(30)
    assert speeds(world) == pytest.approx((10 / 3, 10 / 3))


def test_after_a_restart_a_dead_server_stays_out_until_a_balancer_has_seen_it_well(world):
    world.roll_out(fleet("123"), EVEN)
    events.service(world, "web", "s3", False)
    world.wait(15)
    kill(world, "lb1")
    events.restart_controller(world)
    world.wait(60)
    assert world.status().entry.without == ["s3"]


@pytest.mark.parametrize("is_old", [False, True])
def test_a_typo_in_every_port_never_stays_in_force(running, is_old):
    running.hosts["lb1"].is_old = is_old
    running.hosts["lb1"].hang_up()
    running.wait(2)
    request = running.roll_out(with_typos(fleet(), "web", ["s1", "s2"]), OLD)
    told = request.refusal or running.store.entry(request.revision).reason
    assert "no back end of web" in told
    assert {b.endpoint.port for b in running.balancers["lb1"].routes[0].backends} == {8000}


def test_a_typo_is_refused_if_the_other_servers_could_not_carry_its_traffic(world):
    heavy = fleet("123", loads={"web": 10})
    even = replace(EVEN, speeds=dict.fromkeys(EVEN.speeds, 6))
    world.roll_out(heavy, even)
    refusal = world.roll_out(with_typos(heavy, "web", ["s1", "s2"]), even).refusal
    assert "would overload s3" in refusal and "web on s1, at 127.0.1.1:9000" in refusal
    lb = world.balancers["lb1"]
    seen = changes(world, lambda: (speeds(world, "23"), lb.programmed[0].backends[0].share))
    assert world.outcome(world.roll_out(with_typos(heavy, "web", ["s1"]), even)) == "applied"
    assert next(held for held, share in seen if not share) == (FULL, FULL)


def test_a_typo_that_is_in_force_can_be_corrected(world):
    heavy = fleet(loads={"web": 9})
    world.roll_out(with_typos(heavy, "web", ["s1"]), policy(s1=(0.5, 8), s2=(0.5, 8)))
    world.wait(10)
    assert world.outcome(world.roll_out(heavy, policy(s1=(0.5, 8), s2=(0.5, 8)))) == "applied"


def test_a_restored_backup_keeps_a_later_pause_and_rolls_its_policy_out_in_order(running):
    running.back_up()
    running.roll_out(fleet(), NEW)
    running.set_paused(True)
    running.wait(2)
    seen = changes(running, lambda: speeds(running))
    running.restore()
    running.wait(10)
    assert seen == [(FULL, FULL)] and shares(running)["s1"] == 0.25
    entries = list(running.store.entries().values())
    assert running.status().paused and "older backup" in entries[0].message
    assert [entry.revision for entry in entries] == [5, 4, 1]
    running.set_paused(False)
    running.wait(2)
    assert speeds(running) == (3, 7)


def test_a_push_straight_after_a_restore_does_not_hide_that_the_store_is_old(running):
    running.back_up()
    running.roll_out(fleet(), NEW)
    kill(running, "s1", "s2", "lb1")
    running.restore()
    request = running.push(fleet(), OLD)
    running.wait(2)
    seen = changes(running, lambda: (speeds(running, "1"), shares(running)["s1"]))
    for name in ("s1", "s2", "lb1"):
        running.hosts[name].suffer(None)
    running.wait(15)
    assert running.outcome(request) == "applied"
    assert ((3,), 0.875) not in seen and seen[-1] == ((3,), 0.25)


def test_a_restored_backup_passes_by_an_agent_that_fails(running):
    running.back_up()
    running.roll_out(fleet(), NEW)
    running.hosts["s1"].fault = "rejecting"
    running.restore()
    running.wait(5)
    running.hosts["s1"].suffer(None)
    running.wait(30)
    assert (speeds(running), shares(running)["s1"]) == ((3, 7), 0.25)


def test_the_stored_state_forgets_servers_that_have_left(running):
    running.roll_out(fleet("34"), policy(s3=(0.5, 4), s4=(0.5, 4)))
    running.wait(2)
    assert running.store.rollout().managed == {"s3", "s4"}
