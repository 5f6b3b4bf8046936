"""The controller's own changes, with the real planner."""

import pytest

from tests.control.harness import Controller, fleet_file, policy_file
from tests.waiting import until


def next_entry(controller, after):
    def ended():
        entry = controller.json("history", "-n", 1)["entries"][0]
        return entry["revision"] > after and entry["outcome"] != "rolling out" and entry

    return until(ended)


def test_a_dead_back_end_is_planned_around_with_the_same_options_until_it_returns(tmp_path):
    with Controller(tmp_path) as controller:
        s1, _, s3, lb = controller.attach("s1", "s2", "s3", "lb")
        fleet = fleet_file(tmp_path, ("s1", "s2", "s3"))
        assert controller.json("push", fleet, "--smooth")["assurance"] == "certified"
        planned, speed = lb.shares, s1.speed.busy_speed

        s1.stop()  # an agent's restart is no reason to plan
        (s1,) = controller.attach("s1")
        lb.dead = {"s3"}  # although its agent is attached
        entry = next_entry(controller, 1)
        assert (entry["revision"], entry["action"], entry["message"]) == (2, "replan", "lost s3")
        assert (entry["assurance"], entry["without"]) == ("certified", ["s3"])
        assert lb.shares["s3"] == 0 and lb.in_force.routing.routes[0].sequence
        assert s1.speed.busy_speed > speed and s3.speed.planned_load == 0
        assert controller.agent("s3")["lost"] == "balancers cannot reach it"

        controller.kill()  # and a restart of the controller does not bring it back
        controller.start()
        assert controller.agent("s3")["lost"]
        lb.dead = set()
        assert "revision 1 fits again" in next_entry(controller, 2)["message"]
        assert (lb.shares, s1.speed.busy_speed) == (planned, speed)


def test_with_no_plan_for_those_left_they_go_to_full_speed(tmp_path):
    heavy = {"distribution": "exponential", "mean": 0.035}  # more than one server can do
    with Controller(tmp_path, "--lost-after", "0.1", "--step-timeout", "60") as controller:
        s1, s2, lb = controller.attach("s1", "s2", "lb")
        fleet = fleet_file(tmp_path, work=heavy)
        controller.json("push", fleet, policy_file(tmp_path, 2.5, 2.5), "--force")
        s1.verdict = lambda assignment: "too hot" if assignment.speed.busy_speed == 3 else ""
        s2.stop()
        assert next_entry(controller, 1)["outcome"] == "rolled back"
        until(lambda: "but failed: s1 rejected it: too hot" in controller.run("status").stdout)
        assert s1.speed.busy_speed == 2.5

        s1.verdict = lambda assignment: ""
        controller.json("rollback", 1)  # a change by an operator ends the wait for the next try
        entry = next_entry(controller, 3)
        assert (entry["method"], entry["assurance"]) == ("full-speed", "unchecked")
        assert "No plan was found" in controller.run("status").stdout
        assert s1.speed.busy_speed == 3
        # Only its agent is away, and the balancer can still reach it, so it keeps its share.
        assert lb.shares == pytest.approx({"s1": 0.5, "s2": 0.5})


def test_drift_is_flagged_and_planned_for_at_a_bounded_rate(tmp_path):
    with Controller(tmp_path, "--drift-window", "10", "--replan-on-drift") as controller:
        s1, s2, lb = controller.attach("s1", "s2", "lb")
        controller.json("push", fleet_file(tmp_path), policy_file(tmp_path, 2, 2), "--force")
        controller.json("pause")  # which holds re-planning back
        lb.rates, s1.rates, s2.rates = {"s1": 100, "s2": 100}, {"work": 1}, {"work": 1}
        doubled = {
            "kind": "rate",
            "application": "web",
            "server": "",
            "planned": 100,
            "observed": 200,
            "counted_in": "connections",
        }
        until(lambda: doubled in controller.json("status")["drift"])
        # Each agent's window fills at its own pace.
        busier = "the utilisation of s1 is 50.0%, where 25.0% was planned"
        until(lambda: busier in controller.run("status").stdout)

        controller.json("resume")
        entry = next_entry(controller, 3)
        assert entry["assurance"] == "certified" and "web at 200%" in entry["message"]
        assert controller.json("status")["applications"][0]["planned_rate"] == 200

        lb.rates, s1.rates, s2.rates = {"s1": 20, "s2": 20}, {"work": 0.2}, {"work": 0.2}
        until(lambda: any(d["observed"] == 40 for d in controller.json("status")["drift"]))
        assert controller.log.count("planning again") == 1
