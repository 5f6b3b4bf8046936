"""A ladder policy's simulated power counts only for the policy and the fleet that it is of."""

import json
from dataclasses import replace

import pytest

from lowgear import load_policy, plan, save_policy, simulate
from lowgear.control.changes.admission import admit
from lowgear.control.changes.jobs import Admit
from lowgear.files.policy_file import policy_to_json
from lowgear.files.snapshot import dump_fleet
from lowgear.fleet.model import PowerFormula
from lowgear.fleet.policy import Options
from lowgear.planning.power import modelled_power
from lowgear.report.sweep import sweep
from tests.builders import application, exponential, fleet_of, gamma, server

FLEET = fleet_of([application(exponential(1), exponential(1))], [server()])
BURSTY = fleet_of([application(gamma(1, 4), exponential(1))], [server()])
HUNGRIER = replace(FLEET, servers=(server(power=PowerFormula(30.0, 2.0, 3.0)),))
EDITS = {
    "ladder": lambda p: (FLEET, replace(p, ladders={"s": (4.0, 8.0)}, speeds={"s": 8.0})),
    "power figures": lambda p: (HUNGRIER, p),
    "traffic": lambda p: (FLEET.with_traffic(0.5), p),
    "stated power": lambda p: (FLEET, replace(p, power=1.0)),
    "no certificate": lambda p: (HUNGRIER, replace(p, certificate=None)),
}


@pytest.fixture(scope="module")
def planned():
    policy = plan(FLEET, ladder=True, effort=0.02)
    assert policy.ladders
    return policy


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_after_an_edit_the_controller_records_the_true_power(planned, edit):
    fleet, policy = edit(planned)
    job = Admit(dump_fleet(fleet), json.dumps(policy_to_json(policy)).encode(), force=True)
    recorded = admit(job, lambda stage, done: None).proposal.summary.power
    true = simulate(fleet, policy, requests=200_000).power
    assert recorded == pytest.approx(true, rel=0.02)
    assert policy.power != pytest.approx(true, rel=0.1)


def test_an_untouched_policy_keeps_the_simulated_figure_where_the_formula_is_off(tmp_path):
    policy = plan(BURSTY, ladder=True, effort=0.02)
    save_policy(policy, tmp_path / "policy.json")
    assert modelled_power(BURSTY, load_policy(tmp_path / "policy.json")) == policy.power
    assert modelled_power(BURSTY, replace(policy, power=None)) < 0.95 * policy.power
    curve = sweep(BURSTY, Options(ladder=True), seed=0, effort=0.08, progress=lambda *_: None)
    assert {point.multiple: point.power for point in curve}[1.0] == policy.power
