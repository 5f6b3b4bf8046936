"""Pushes of least-requests policies, to balancers that can follow them and that cannot."""

import pytest

from tests.control.harness import Controller, fleet_file, policy_file

WEIGHTS = {"web": {"s1": 3, "s2": 1}}


@pytest.mark.slow
def test_only_a_balancer_that_can_follow_weights_is_sent_them(tmp_path):
    fleet, weighted = fleet_file(tmp_path), policy_file(tmp_path, 1.5, 1, 0.6, weights=WEIGHTS)
    with Controller(tmp_path, "--drain", 0) as controller:
        _, _, old = controller.attach("s1", "s2", "lb")
        refused = controller.run("push", fleet, weighted, "--force")
        assert refused.exit_code == 1
        assert "balancer lb cannot route by least requests" in refused.stderr
        assert not old.received
        old.stop()
        from tests.waiting import until

        until(lambda: not controller.agent("lb"))
        (new,) = controller.attach("lb", features=["least-requests"])
        controller.json("push", fleet, weighted, "--force")
        assert new.weights == WEIGHTS["web"]
