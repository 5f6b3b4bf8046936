"""A scripted controller on real gRPC, and the agent as a process that connects to it."""

import asyncio
import queue
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import grpc

from lowgear_agent.daemon.agent import Agent, Identity
from lowgear_agent.errors import AgentError
from lowgear_agent.server.activity import Activity
from lowgear_agent.server.role import ServerRole, ServerSettings
from lowgear_proto.v1 import agent_pb2 as pb
from lowgear_proto.v1 import agent_pb2_grpc as rpc
from tests.waiting import PATIENCE, until


def speeds(serial=1, epoch="e", **changes):
    fields = {"idle_speed": 1.2, "busy_speed": 1.8, "full_speed": 2.4, "cores": 1} | changes
    return pb.Assignment(
        version=pb.Version(epoch=epoch, serial=serial),
        revision=serial,
        speed=pb.SpeedAssignment(**fields),
    )


def geared(serial=1, seconds=1000, **changes):
    """With full speed as its fallback."""
    assignment = speeds(serial, **changes)
    assignment.fallback.speed.CopyFrom(speeds(paused=True).speed)
    assignment.fallback_seconds = seconds
    return assignment


def send(path, datagram):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(datagram, str(path))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class ScriptedController(rpc.AgentServiceServicer):
    def __init__(self, port=0, host="127.0.0.1", tls=None):
        self.hellos, self.answers = queue.Queue(), queue.Queue()
        self.sleep_answers, self.streams = queue.Queue(), 0
        self.report = self.refusal = None
        self._outbox = queue.Queue()
        self._server = grpc.server(
            ThreadPoolExecutor(4), options=[("grpc.http2.max_ping_strikes", 0)]
        )
        rpc.add_AgentServiceServicer_to_server(self, self._server)
        if tls:
            self.port = self._server.add_secure_port(f"{host}:{port}", tls.server_credentials())
        else:
            self.port = self._server.add_insecure_port(f"{host}:{port}")
        self._server.start()

    def Attach(self, messages, context):
        hello = next(messages).hello
        if self.refusal:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, self.refusal)
        self.streams += 1
        self._outbox = outbox = queue.Queue()
        context.add_callback(lambda: outbox.put(None))
        threading.Thread(target=self._listen, args=[messages, outbox], daemon=True).start()
        self.hellos.put(hello)
        yield from iter(outbox.get, None)

    def hello(self):
        return self.hellos.get(timeout=PATIENCE)

    def offer(self, assignment):
        self._outbox.put(pb.ControllerMessage(assignment=assignment))
        return self.answers.get(timeout=PATIENCE)

    def send_sleep(self, number, until_uptime=1e9):
        request = pb.SleepRequest(id=number, until_uptime_seconds=until_uptime)
        self._outbox.put(pb.ControllerMessage(sleep=request))

    def ask_to_sleep(self, number, until_uptime=1e9):
        """Returns the refusal, which is empty if the agent accepts."""
        self.send_sleep(number, until_uptime)
        answer = self.sleep_answers.get(timeout=PATIENCE)
        assert answer.id == number
        return answer.refusal

    def hang_up(self):
        self._outbox.put(None)

    def stop(self):
        self._server.stop(None).wait()

    def _listen(self, messages, outbox):
        with suppress(grpc.RpcError):
            for message in messages:
                if message.HasField("answer"):
                    self.answers.put(message.answer)
                elif message.HasField("sleep_answer"):
                    self.sleep_answers.put(message.sleep_answer)
                else:
                    self.report = message.report
        outbox.put(None)


def agent_command(*arguments):
    return [sys.executable, "-m", "lowgear_agent", *map(str, arguments)]


def run_arguments(host, port):
    return [
        *("run", "--name", "s1", "--controller", f"127.0.0.1:{port}"),
        *("--sysfs", host.machine.sysfs, "--state-dir", host.state_dir, "--socket", host.socket),
    ]


class AgentProcess:
    def __init__(self, arguments, log, prefix=(), **options):
        self._log = log
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [*prefix, *agent_command(*arguments)], stdout=output, stderr=output, **options
            )

    @property
    def log(self):
        return self._log.read_text()

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Server:
    """A server's agent in this process, without the link, driven one call at a time."""

    def __init__(self, host, *, activity="datagram", cpus=None, name="s1", state_dir=None):
        state_dir = state_dir or host.state_dir
        state_dir.mkdir(exist_ok=True)
        owned = cpus and frozenset(cpus)
        self.socket = state_dir.with_suffix(".sock")
        settings = ServerSettings(host.machine, owned, Activity(activity), self.socket)
        role = ServerRole(settings, state_dir=state_dir, dry_run=False)
        self.agent = Agent(Identity(name, "server"), role, state_dir, dry_run=False)
        self._runner = asyncio.Runner()
        self._closed = False

    def start(self):
        try:
            self._runner.run(self.agent.start())
        except AgentError:
            self.close()
            raise
        return self

    def offer(self, assignment):
        return self._runner.run(self.agent.offer(assignment))

    def apply(self, assignment):
        answer = self.offer(assignment)
        assert answer.applied, answer.reason

    def report(self):
        self._runner.run(self.agent.tick())
        return self._runner.run(self.agent.report())

    def pause_after_tick(self):
        return self._runner.run(self.agent.tick())

    def await_tick(self, meanwhile):
        """Wait as the daemon does between two ticks, and call `meanwhile` once the wait is on."""
        self._runner.get_loop().call_later(0.01, meanwhile)
        self._runner.run(asyncio.wait_for(self.agent.until_next_tick(), PATIENCE))

    def warnings(self):
        return "\n".join(self.report().warnings)

    def tell(self, count):
        """Send a count, and wait until the speed loop has acted on it."""
        send(self.socket, b"%d" % count)
        until(lambda: self.report().host.HasField("requests_present"))
        until(lambda: self.report().host.requests_present == count)

    def close(self):
        if not self._closed:
            self._closed = True
            with self._runner:
                self._runner.run(self.agent.close())
