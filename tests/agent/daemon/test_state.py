"""Versions, checks of what the controller sends, and the two files in the state directory."""

import json
import math
import shutil
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowgear_agent.errors import AgentError, Rejected
from lowgear_agent.host.cpufreq.processor import Processor, restore_cpufreq
from lowgear_agent.host.cpufreq.usage import Usage
from lowgear_agent.server.guard import Guard
from lowgear_agent.server.plan import read_plan
from lowgear_proto.v1 import agent_pb2 as pb
from tests.agent.harness import speeds
from tests.agent.trees import overwrite, write_files
from tests.builders import FIXTURES

SAMPLES = FIXTURES / "formats/agent-state-1"


def test_a_stale_version_is_refused_and_a_new_epoch_is_not(host, serve):
    server = serve()
    server.apply(speeds(5))
    assert "stale" in server.offer(speeds(4, busy_speed=1.3)).reason
    assert "no version" in server.offer(speeds(9, epoch="", busy_speed=1.3)).reason
    server.apply(speeds(5))
    assert host.khz() == 1_800_000
    server.apply(speeds(1, epoch="new store", busy_speed=1.3))
    assert host.khz() == 1_300_000


@pytest.mark.parametrize(
    "changes",
    [
        {"busy_speed": math.nan},
        {"busy_speed": 0},
        {"full_speed": math.inf},
        {"idle_speed": -1},
        {"idle_speed": 2},
        {"full_speed": 1.7},
        {"cores": 0},
        {"planned_load": math.nan},
        {"mean_load": -1},
        {"burst_seconds": math.inf},
        {"ladder": [1.5, math.nan, 1.8]},
        {"ladder": [1.0, 1.8]},
        {"ladder": [1.5, 2.0]},
        {"ladder": [1.8] * 70_000},
    ],
    ids=lambda changes: str(changes)[:30],
)
def test_nonsense_is_rejected(changes):
    with pytest.raises(Rejected):
        read_plan(speeds(**changes))


def test_a_server_rejects_routes():
    with pytest.raises(Rejected, match="holds no speeds"):
        read_plan(pb.Assignment(routing=pb.RoutingAssignment()))


NUMBERS = st.one_of(st.floats(), st.sampled_from([0, 1e-30, 1, 1e30]))


@given(NUMBERS, NUMBERS, NUMBERS, NUMBERS)
def test_no_numbers_crash_the_checks_or_the_guard(speed, load, rate, threshold):
    assignment = speeds(
        idle_speed=0,
        busy_speed=speed,
        full_speed=speed,
        planned_load=load,
        planned_rate=rate,
        threshold_seconds=threshold,
    )
    with suppress(Rejected):
        guard = Guard()
        guard.observe(Usage(0.2, 0.1, 0.1, 3), read_plan(assignment).expected)
        assert guard.reason is None


def test_a_rejected_assignment_is_not_the_one_that_a_restart_follows(host, serve):
    server = serve()
    server.apply(speeds(1, busy_speed=1.5))
    assert not server.offer(speeds(2, busy_speed=9, full_speed=9)).applied
    server.close()
    assert serve().agent.in_force.version.serial == 1
    assert host.khz() == 1_500_000


@pytest.mark.parametrize("earlier", [True, False])
def test_a_plan_that_fails_at_its_last_step_is_not_followed(host, serve, monkeypatch, earlier):
    def fail_once_after_the_read_back(processor, khz_by_count, cores):
        run_at(processor, khz_by_count, cores)
        if khz_by_count == (1_200_000, 1_300_000):
            monkeypatch.undo()
            raise Rejected("A policy went away.")

    server, run_at = serve(), Processor.run_at
    if earlier:
        server.apply(speeds(1, busy_speed=2))
    before = host.khz()
    monkeypatch.setattr(Processor, "run_at", fail_once_after_the_read_back)
    assert not server.offer(speeds(2, busy_speed=1.3)).applied
    assert host.khz() == before
    server.report()
    assert host.khz() == before


def test_full_speed_is_called_a_pause_only_if_an_operator_paused(host, serve, caplog):
    caplog.set_level("INFO", logger="lowgear_agent")
    server = serve()
    server.apply(speeds(1, paused=True, full_speed=3, full_speed_reason="its load is not known"))
    server.tell(0)
    assert host.khz() == 2_400_000
    assert "full speed, because its load is not known" in caplog.text
    assert not any("pause" in line for line in caplog.messages)
    server.apply(speeds(2, paused=True))
    assert "Assigned: paused" in caplog.text


def test_a_saved_assignment_that_the_host_no_longer_fits_is_a_warning(host, serve):
    server = serve()
    server.apply(speeds(ladder=[1.5, 1.8]))
    server.close()
    server = serve(activity="hold")
    assert server.agent.in_force is None and "no longer applies" in server.warnings()
    server.apply(speeds(2))
    assert server.warnings() == ""


def test_another_agents_state_is_refused(host, serve):
    server = serve()
    server.apply(speeds())
    server.close()
    with pytest.raises(AgentError, match="belongs to the server s1"):
        serve(name="s2")


@pytest.mark.parametrize("name", ["assignment.json", "cpufreq.json"])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "is damaged"),
        (lambda text: text[: len(text) // 2], "is damaged"),
        (lambda text: "[]", "is damaged"),
        (lambda text: '{"format": 1}', "is damaged .* is missing"),
        (lambda text: text.replace("1.2,", "[],").replace("1200000", '"x"'), "is damaged"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade lowgear-agent"),
    ],
)
def test_a_damaged_or_newer_file_stops_the_agent_and_is_kept(host, serve, name, damage, message):
    host.state_dir.mkdir()
    content = damage((SAMPLES / name).read_text())
    (host.state_dir / name).write_text(content)
    before = host.snapshot()
    with pytest.raises(AgentError, match=f"{name} .*{message}"):
        serve()
    assert (host.state_dir / name).read_text() == content
    assert host.snapshot() == before


def test_nothing_is_written_to_cpufreq_unless_the_originals_are_on_disk(host, serve):
    (host.state_dir / "cpufreq.new").mkdir(parents=True)
    before = host.snapshot()
    assert "Cannot write" in serve().offer(speeds()).reason
    assert host.snapshot() == before


def test_an_assignment_that_cannot_be_saved_is_followed_with_a_warning_until_it_is(host, serve):
    server, saved = serve(activity="hold"), host.state_dir / "assignment.json"
    server.apply(speeds(1))
    old = saved.read_text()
    (host.state_dir / "assignment.new").mkdir()
    server.apply(speeds(2, paused=True))
    assert host.khz() == 2_400_000 and f"Cannot write {saved}" in server.warnings()
    assert saved.read_text() == old
    (host.state_dir / "assignment.new").rmdir()
    assert server.warnings() == ""
    assert json.loads(saved.read_text())["assignment"]["speed"]["paused"]


def leave_sample_originals(host, **changes):
    """As a killed agent would, on this host."""
    document = json.loads((SAMPLES / "cpufreq.json").read_text())
    host.set_boot_id(document["boot_id"])
    host.state_dir.mkdir()
    document |= {"sysfs": str(host.machine.sysfs)} | changes
    (host.state_dir / "cpufreq.json").write_text(json.dumps(document))


def test_the_sample_state_of_format_1_is_followed_and_restored(host, serve):
    write_files(host.policy().parent / "conservative", up_threshold=80)
    leave_sample_originals(host)
    shutil.copy(SAMPLES / "assignment.json", host.state_dir)
    server = serve()
    server.tell(1)
    assert host.khz() == 1_500_000
    server.close()
    assert (host.read("scaling_governor"), host.limits()) == (
        "conservative",
        (1_200_000, 2_200_000),
    )
    assert host.read("../conservative/up_threshold") == "70"


def test_an_agent_with_nothing_to_follow_undoes_what_a_killed_one_left(host, serve):
    write_files(host.policy().parent / "conservative", up_threshold=80)
    leave_sample_originals(host)
    serve().report()
    assert host.read("scaling_governor") == "conservative"


def test_originals_from_before_a_reboot_are_not_put_back(host, serve):
    leave_sample_originals(host, boot_id="an earlier boot")
    before = host.snapshot()
    assert restore_cpufreq(host.state_dir, dry_run=False) == []
    server = serve()
    server.apply(speeds())
    server.close()
    assert host.snapshot() == before


def test_originals_never_lead_outside_cpufreq(host):
    leave_sample_originals(host, policies={"../elsewhere": {}})
    with pytest.raises(AgentError, match="is not a cpufreq policy"):
        restore_cpufreq(host.state_dir, dry_run=False)


def test_what_cannot_be_restored_stays_on_disk_for_another_try(bare_host, serve):
    host = bare_host.add_table_policy([0]).add_table_policy([1])
    before = host.snapshot()
    first = serve()
    first.apply(speeds())
    left = (host.state_dir / "cpufreq.json").read_text()
    first.close()
    (host.state_dir / "cpufreq.json").write_text(left)
    overwrite(host.policy(0) / "scaling_governor", "userspace")

    other = serve(cpus=[1], state_dir=host.state_dir.with_name("other"))
    other.apply(speeds())
    with pytest.raises(AgentError, match=r"Restored 1 of 2 .* Another agent holds"):
        restore_cpufreq(host.state_dir, dry_run=False)
    assert [host.read("scaling_governor", cpu) for cpu in (0, 1)] == ["ondemand", "userspace"]
    other.close()
    assert len(restore_cpufreq(host.state_dir, dry_run=False)) == 1
    assert host.snapshot() == before
