"""What survives the controller's death, and what must not."""

import pytest

from lowgear.control.rollout.step_log import PURPOSES
from tests.control.harness import Controller, fleet_file, policy_file
from tests.waiting import is_gone, until

pytestmark = pytest.mark.slow


def test_a_rollout_goes_on_after_a_kill_at_each_step_and_push_sees_it_end(tmp_path):
    with Controller(tmp_path, "--drain", "0") as controller:
        s1, s2, lb = controller.attach("s1", "s2", "lb")
        controller.json("push", fleet_file(tmp_path), policy_file(tmp_path, 2, 2), "--force")
        for agent in (s1, lb):
            agent.verdict = lambda assignment: None
        s2.verdict = lambda assignment: None if assignment.speed.busy_speed == 1 else ""
        push = controller.spawn("push", policy_file(tmp_path, 3, 1, 0.75), "--force")
        assert "Stored as revision 2" in push.stderr.readline()

        for step, name in [("raise", "s1"), ("move", "lb"), ("lower", "s2")]:
            held = {"step": step, "waiting_for": [name], "rolled_back": 0, "reason": ""}
            until(lambda held=held: controller.json("status")["rollout"] == held)
            assert any(PURPOSES[step] in line for line in push.stderr)  # it has found us again
            controller.kill()
            controller.agents[name].verdict = lambda assignment: ""
            controller.start()

        assert "Revision 2 is in force" in push.communicate()[0]
        assert push.returncode == 0
        assert (s1.speed.busy_speed, s2.speed.busy_speed, lb.shares["s1"]) == (3, 1, 0.75)


def test_a_time_out_rolls_back_but_a_host_known_to_be_down_does_not(tmp_path):
    with Controller(tmp_path, "--drain", "0", "--step-timeout", "2") as controller:
        s1, lb = controller.attach("s1", "lb")
        first = controller.run("push", fleet_file(tmp_path), policy_file(tmp_path, 2, 2), "--force")
        assert first.exit_code == 0 and "Not applied on s2" in first.stderr

        lb.verdict = lambda assignment: None if assignment.revision == 2 else ""
        second = controller.run("push", policy_file(tmp_path, 3, 1, 0.75), "--force")
        assert second.exit_code == 1 and "lb did not answer in time at step move" in second.stderr
        until(lambda: (s1.speed.busy_speed, lb.in_force.revision) == (2, 1))

        (s2,) = controller.attach("s2")
        assert until(lambda: s2.in_force).speed.busy_speed == 2


def test_planning_ends_with_the_push_that_asked_for_it_and_with_the_controller(tmp_path):
    fleet = fleet_file(tmp_path, slo={"threshold": 0.1, "violation": 1e-7})  # takes minutes
    with Controller(tmp_path) as controller:
        for victim in ("push", "controller"):
            push = controller.spawn("push", fleet)
            child = controller.planner()
            assert controller.json("history")["entries"] == []  # and so the loop is not blocked
            (push if victim == "push" else controller).kill()
            until(lambda child=child: is_gone(child))
            push.communicate()
        assert push.returncode == 3
        assert "revision 1" not in controller.log
