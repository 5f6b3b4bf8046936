"""A host's sleep, with the real commands, a real port, and a real process for its agent."""

import asyncio
import contextlib
import subprocess

import psutil
import pytest

from lowgear.emulation.host.protocol import encode_request
from lowgear.emulation.host.sleep import follow_switch
from lowgear.emulation.host.switch import open_switch, sleep_command, wake_command
from lowgear.emulation.sandbox import Program, open_sandbox
from lowgear.emulation.testbed import alongside
from lowgear.fleet.model import PowerTable, Sleep
from tests.emulation.host.test_service import open_bench
from tests.waiting import PATIENCE, until

POWER = {"power": PowerTable(100.0, ((1.0, 150.0), (4.0, 200.0))), "sleep": Sleep(10, 3, 120)}


async def soon(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


@contextlib.contextmanager
def running(command):
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.kill()


def is_frozen(process):
    return psutil.Process(process.pid).status() == psutil.STATUS_STOPPED


def test_a_host_is_gone_while_it_sleeps_and_back_after_its_waking_time():
    async def cycle(bench, agent):
        folder, service = bench.host.folder, bench.service
        subprocess.run(wake_command(folder), check=True)  # it is on, so this does nothing
        unanswered = await bench.send(encode_request(1, 8.0, "web"))
        await bench.told(b"1")
        with running(sleep_command(folder)) as sleeping:
            with pytest.raises(ConnectionResetError):
                await unanswered.read()
            await soon(lambda: is_frozen(agent))
            bench.step(20)
            subprocess.run(wake_command(folder), check=True)
            await soon(lambda: service.state == "waking")
            bench.step(22.9)
            await asyncio.sleep(0.05)
            with pytest.raises(ConnectionRefusedError):
                await bench.send(b"")
            assert is_frozen(agent) and sleeping.poll() is None
            bench.step(23)
            await soon(lambda: sleeping.poll() == 0)
        assert not is_frozen(agent)
        bench.step(23)
        await bench.told(b"0")
        reply = await bench.send(encode_request(2, 0.0, "web"))
        await bench.told(b"1")
        bench.step(24)
        assert await reply.readline() == b"HTTP/1.1 200 OK\r\n"
        usage = service.usage(24)
        assert (usage.energy, usage.asleep, usage.wakes) == (20 * 10 + 3 * 120 + 100, 20, 1)

    async def scenario():
        async with open_bench(**POWER) as bench:
            with running(["sleep", "600"]) as agent, open_switch(bench.host.folder) as switch:
                host = follow_switch(switch, bench.service, agent.send_signal, bench.clock, 3)
                await alongside(cycle(bench, agent), host)

    asyncio.run(scenario())


def test_neither_command_waits_for_an_emulation_that_has_gone(tmp_path):
    async def scenario():
        with contextlib.ExitStack() as stack:
            with open_switch(tmp_path) as switch:
                sleeping = stack.enter_context(running(sleep_command(tmp_path)))
                await switch.pressed("sleep")
            assert sleeping.wait(PATIENCE) != 0

    asyncio.run(scenario())
    assert subprocess.run(sleep_command(tmp_path), timeout=PATIENCE).returncode != 0
    subprocess.run(wake_command(tmp_path), timeout=PATIENCE)


def test_a_frozen_process_gets_to_end_in_good_order(tmp_path):
    script = 'trap "echo ended; exit" TERM; kill -STOP $$; while :; do sleep 0.05; done'
    with open_sandbox() as sandbox:
        child = sandbox.start(Program("it", None, ["sh", "-c", script], tmp_path / "log"))
        until(lambda: is_frozen(child.process))
    assert "ended" in (tmp_path / "log").read_text()
