"""A controller on real gRPC that only keeps a status, for what a real one cannot be made to do."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc

from lowgear_proto.v1 import operator_pb2 as pb
from lowgear_proto.v1.operator_pb2_grpc import (
    OperatorServiceServicer,
    add_OperatorServiceServicer_to_server,
)
from tests.control.harness import lowgear


def host(name, state="applied", **sleep):
    sleep = pb.SleepStatus(state=state if state in ("asleep", "waking") else "awake", **sleep)
    return pb.AgentStatus(name=name, role="server", state=state, open=0, sleep=sleep)


class ScriptedController(OperatorServiceServicer):
    def __init__(self):
        self.address = ""
        self.status = pb.Status(rollout=pb.RolloutStatus(step="done"))
        self.history, self.savings = pb.History(), pb.Savings()
        self.change = pb.Change(assurance="certified")
        self.pushed, self.drain_change = None, pb.Change()
        self.done = []  # such as "drain a b"
        self.hopeless, self.outcomes = {}, {}  # by server: of the dry run, and of the test
        self.refusals = {}  # by what would be `done`: the code and the reason
        self.may_wake = threading.Event()
        self.may_wake.set()

    def run(self, *arguments):
        return lowgear(*arguments, "--controller", self.address)

    def drained(self):
        return [agent.name for agent in self.status.agents if agent.state == "drained"]

    def GetStatus(self, request, context):
        return self.status

    def SetPaused(self, request, context):
        return pb.Result(paused=request.paused)

    def GetHistory(self, request, context):
        return self.history

    def GetSavings(self, request, context):
        if self.savings is None:
            context.abort(grpc.StatusCode.UNIMPLEMENTED, "")
        self.period = request.seconds
        return self.savings

    def Push(self, request_iterator, context):
        self.pushed = pb.PushPart()
        for part in request_iterator:
            self.pushed.MergeFrom(part)
        yield pb.Progress(change=self.change)

    def SetDrained(self, request, context):
        verb = "drain" if request.drained else "undrain"
        self._do(context, f"{verb}{'!' * request.force}", request.servers)
        for agent in self.status.agents:
            if agent.name in request.servers:
                agent.state = "drained" if request.drained else "applied"
        yield pb.Progress(change=self.drain_change)

    def TestSleep(self, request, context):
        if not request.dry_run:
            assert set(request.servers) <= set(self.drained())
            self._do(context, "test", request.servers)
            self.may_wake.wait()
        for name in request.servers:
            tried = self.outcomes.get(name, {"awake": True, "wake_seconds": 42})
            facts = {"failure": self.hopeless.get(name), "awake": True}
            yield pb.SleepProgress(
                result=pb.SleepTest(server=name, **(facts if request.dry_run else tried))
            )

    def _do(self, context, verb, servers):
        if (deed := " ".join([verb, *servers])) in self.refusals:
            context.abort(*self.refusals[deed])
        self.done.append(deed)


@contextmanager
def scripted_controller():
    controller, server = ScriptedController(), grpc.server(ThreadPoolExecutor(4))
    add_OperatorServiceServicer_to_server(controller, server)
    controller.address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    try:
        yield controller
    finally:
        controller.may_wake.set()
        server.stop(None).wait()
