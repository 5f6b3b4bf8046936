"""What an agent does under gears when it loses its controller."""

import json
import urllib.request

from lowgear_agent.daemon import fallback
from lowgear_agent.daemon.fallback import Fallback
from lowgear_agent.host import clock
from lowgear_proto.v1 import agent_pb2 as pb
from tests.agent.balancer.testbed import Bed, Loopback, assignment, route
from tests.agent.harness import free_port, geared, run_arguments, speeds
from tests.agent.trees import overwrite
from tests.waiting import until

BUSY, FULL = 1_800_000, 2_400_000


def test_the_wait_runs_from_the_last_stream_that_the_controller_spoke_on():
    waiting = Fallback(now=0)
    waiting.follow(geared(seconds=10))
    assert waiting.due(9) is None
    waiting.note_controller()
    assert waiting.due(100) is None
    for refused_at in (100, 105, 109):
        waiting.note_stream_ended(refused_at)
    assert waiting.due(109.9) is None
    assert waiting.due(110) == geared().fallback
    waiting.follow(speeds())
    assert waiting.due(1000) is None


def test_a_server_that_is_refused_goes_to_full_speed_until_it_is_assigned(host, controller, spawn):
    port = free_port()

    def metrics():
        scraper = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return scraper.open(f"http://127.0.0.1:{port}/metrics").read().decode()

    options = ["--metrics", f"127.0.0.1:{port}", "--report-seconds", 0.05]
    agent = spawn(*run_arguments(host, controller.port), *options)
    controller.hello()
    assert controller.offer(geared(5, seconds=0.1)).applied
    since = until(lambda: controller.report).uptime_seconds
    until(lambda: controller.report.uptime_seconds > since + 0.3)
    assert host.khz() == BUSY and "lowgear_agent_fallback 0.0" in metrics()

    controller.refusal = "Who are you?"
    controller.hang_up()
    until(lambda: "lowgear_agent_fallback 1.0" in metrics())
    assert host.khz() == FULL
    controller.refusal = None
    assert controller.hello().applied.serial == 5
    for bad in (geared(4), geared(6, busy_speed=3, full_speed=3)):
        assert not controller.offer(bad).applied and host.khz() == FULL
    assert controller.offer(geared(5, seconds=0.1)).applied and host.khz() == BUSY
    assert "lowgear_agent_fallback 0.0" in metrics()
    assert "the controller has been away for 0.1 s" in agent.log


def test_a_server_starts_in_its_fallback_from_a_file_of_the_released_format(host, serve):
    first = serve()
    first.apply(geared())
    first.close()
    saved = json.loads((host.state_dir / "assignment.json").read_text())
    assert (saved["format"], set(saved)) == (1, {"format", "name", "role", "assignment"})
    second = serve()
    assert host.khz() == FULL and second.agent.in_force == geared()
    second.apply(geared())
    assert host.khz() == BUSY


def test_a_fallback_that_fails_is_tried_again(host, serve, monkeypatch):
    monkeypatch.setattr(fallback, "RETRY_SECONDS", 0)
    server, plan = serve(), geared(seconds=0)
    plan.fallback.speed.cores = 2
    server.apply(plan)
    assert "Cannot follow the fallback" in server.warnings() and host.khz() == BUSY
    server.agent.fallback.assignment.speed.cores = 1
    assert "fallback" not in server.warnings() and host.khz() == FULL


def test_a_resume_that_resets_speed_and_energy_is_no_tampering_and_no_wrap(
    host, serve, monkeypatch
):
    counter = host.add_zone("intel-rapl:0", "package-0", energy=9_000_000)
    server = serve()
    server.apply(speeds())
    overwrite(host.policy() / "scaling_setspeed", 1_200_000)
    overwrite(counter, 1_000_000)
    later = clock.seconds_suspended() + 60
    monkeypatch.setattr(clock, "seconds_suspended", lambda: later)
    report = server.report()
    assert (report.warnings, report.host.energy_joules, host.khz()) == ([], 0, BUSY)
    overwrite(counter, 3_000_000)
    assert server.report().host.energy_joules == 2


def test_a_balancer_waits_and_then_uses_each_host_that_is_or_comes_up(controller, spawn, tmp_path):
    def start():
        options = ["--role=balancer", "--router=loopback", "--report-seconds=0.1", "--name=lb"]
        address = f"127.0.0.1:{controller.port}"
        return spawn("run", *options, "--state-dir", tmp_path / "lb", "--controller", address)

    with Bed(Loopback(), None, None) as bed:
        (a, b, c), listener = bed.servers("abc"), bed.listener()
        c.stop()
        plan = assignment(route(listener, {a: 1}, drained=[b, c]))
        plan.fallback.CopyFrom(assignment(route(listener, {a: 0.4, b: 0.3, c: 0.3})))
        plan.version.CopyFrom(pb.Version(epoch="e", serial=1))
        plan.fallback_seconds = 1000
        first = start()
        assert "fallback" in controller.hello().features
        assert controller.offer(plan).applied
        assert controller.ask_to_sleep(1) == "it is a balancer"
        first.kill()

        start()
        controller.hello()
        assert set(bed.picks(listener, 40)) == {"a"}
        plan.version.serial, plan.fallback_seconds = 2, 0.1
        assert controller.offer(plan).applied
        controller.stop()
        until(lambda: bed.pick(listener) == "b")
        assert set(bed.picks(listener, 60)) == {"a", "b"}
        c.start()
        until(lambda: bed.pick(listener) == "c")
