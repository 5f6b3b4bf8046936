"""`lowgear test-sleep`."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

import click

from lowgear.cli.operating.changes import OutcomeUnknown, check_applied
from lowgear.cli.operating.drain import still_open, timeout_option, until_empty
from lowgear.cli.operating.remote import Remote, as_dict, remote_options
from lowgear.cli.options import check_named_or_all
from lowgear.cli.output import json_option, print_json, printable, progress_bar, say, warn
from lowgear.control.errors import OutcomeUnknownError, UnreachableError
from lowgear.errors import LowgearError
from lowgear.text import counted, listed, time_span

if TYPE_CHECKING:
    from lowgear.control.api.client import Client
    from lowgear_proto.v1.operator_pb2 import SleepTest, Status

_CUT_OFF = (OutcomeUnknownError, UnreachableError)


@click.command("test-sleep")
@click.argument("servers", metavar="SERVER...", type=printable, nargs=-1)
@click.option(
    "--all",
    "everything",
    is_flag=True,
    help="Every server that has `sleep` in the fleet file, unless it is drained or has passed.",
)
@click.option(
    "--at-once",
    type=click.IntRange(min=1),
    metavar="N",
    default=1,
    show_default=True,
    help="Take this many out of service at a time.",
)
@timeout_option
@click.option("--dry-run", is_flag=True, help="Only check that they can be tested.")
@click.option("--force", is_flag=True, help="Drain also if the others cannot keep the objectives.")
@remote_options
@json_option
def test_sleep(
    servers: tuple[str, ...],
    everything: bool,
    at_once: int,
    timeout: float,
    dry_run: bool,
    force: bool,
    remote: Remote,
    as_json: bool,
) -> None:
    """Take hosts through one real sleep and wake. Gears put no host to sleep before that.

    Each is drained, put to sleep, woken, and undrained unless it was drained before. A host that
    does not come back stays drained, and no further one is tested.

    Exits with 0 if all passed, with 1 if not, and with 3 if that is unknown.
    """
    check_named_or_all(servers, everything, "test")
    trial = Trial(timeout, force, as_json)

    async def run(client: Client) -> None:
        await trial.choose(client, list(dict.fromkeys(servers)))
        if not dry_run:
            await trial.test(client, at_once)

    try:
        remote.call(run)
    except KeyboardInterrupt:
        say(trial.state(), stderr=True)
        raise
    except LowgearError as error:
        if not trial.has_begun:
            raise
        text = f"{error}\n{trial.state()}"
        if isinstance(error, _CUT_OFF):
            raise OutcomeUnknown(printable(text)) from error
        raise LowgearError(text) from error
    finally:
        if as_json and trial.has_chosen:
            print_json(trial.facts())
    if dry_run and trial.untested:
        say(f"Can be tested: {listed(trial.untested)}. This was a dry run.", stderr=as_json)
    if failed := [result.server for result in trial.results if result.failure]:
        raise LowgearError(
            f"{len(failed):,} of {counted(len(trial.results) + len(trial.untested), 'server')} "
            f"did not pass, and will not sleep: {listed(failed)}."
        )


class Trial:
    """Keeps track of how far it is, so that it can say so however it ends."""

    def __init__(self, timeout: float, force: bool, as_json: bool) -> None:
        self._timeout, self._force, self._as_json = timeout, force, as_json
        self.results: list[SleepTest] = []
        self.untested: list[str] = []
        self.has_chosen = self.has_begun = False
        self._drained: set[str] = set()  # by us; from the call on, as its answer may be lost
        self._sleeping: Sequence[str] = ()
        self._is_changing = False  # a drain or an undrain is on its way

    async def choose(self, client: Client, named: Sequence[str]) -> None:
        """Nothing is drained for a test that cannot pass. With no names, all that need a test."""
        from lowgear_proto.v1.operator_pb2 import TestSleepRequest

        servers = named or self._unproven(await client.status())
        request = TestSleepRequest(servers=servers, dry_run=True)
        hopeless = [r for r in await client.test_sleep(request) if r.failure] if servers else []
        for result in hopeless:
            self._record(result, "cannot be tested")
        refused = {result.server for result in hopeless}
        self.untested = [name for name in servers if name not in refused]
        self.has_chosen = True
        if refused and named:
            raise LowgearError(f"Cannot test {listed(refused)}. Nothing was changed.")

    def _unproven(self, status: Status) -> list[str]:
        sleepers = [agent for agent in status.agents if agent.HasField("sleep")]
        if not sleepers:
            raise LowgearError(
                "No server of the fleet in force has `sleep`. Add it to the fleet file, and push."
            )
        unproven = [agent for agent in sleepers if not agent.sleep.proven]
        left_out = {
            "they have passed": [agent.name for agent in sleepers if agent.sleep.proven],
            "they are drained": [agent.name for agent in unproven if agent.state == "drained"],
        }
        for why, names in left_out.items():
            if names:
                say(f"Left out, as {why}: {listed(names)}. Name one to test it.", stderr=True)
        return [agent.name for agent in unproven if agent.state != "drained"]

    async def test(self, client: Client, at_once: int) -> None:
        self.has_begun = True
        while self.untested:
            await self._test_together(client, self.untested[:at_once])

    async def _test_together(self, client: Client, servers: Sequence[str]) -> None:
        ours = set(servers) - await _drained_servers(client)
        try:
            if ours:
                self._drained |= ours
                await self._set_drained(client, ours, True)
            results = await self._sleep_and_wake(client, servers)
        except _CUT_OFF:
            raise
        except LowgearError:  # refused, so none has slept
            self._sleeping = ()
            self._drained &= await _drained_servers(client)
            await self._undrain(client, self._drained)
            raise
        del self.untested[: len(servers)]
        for result in results:
            self._record(result, "failed")
        missing = {result.server for result in results if not result.awake}
        await self._undrain(client, ours - missing)
        if missing:  # the same fault could take the others too
            raise LowgearError(
                f"{listed(missing)} did not come back, and the controller keeps calling. Power it "
                "on by hand, check its entry in the controller's --power file, and check that its "
                "agent starts at boot. Then test it again."
            )

    async def _sleep_and_wake(self, client: Client, servers: Sequence[str]) -> list[SleepTest]:
        from lowgear_proto.v1.operator_pb2 import TestSleepRequest

        if left := still_open(await until_empty(client, servers, self._timeout)):
            raise LowgearError(
                f"Requests or connections stayed open, so nothing was put to sleep: {left}. "
                "Try again with a longer --timeout."
            )
        self._sleeping = servers
        with progress_bar() as progress:
            results = await client.test_sleep(TestSleepRequest(servers=servers), progress)
        if {result.server for result in results} != set(servers):
            raise UnreachableError("The controller stopped.")
        self._sleeping = ()
        return results

    async def _undrain(self, client: Client, servers: Collection[str]) -> None:
        if servers:
            await self._set_drained(client, servers, False)
            self._drained = self._drained.difference(servers)

    async def _set_drained(self, client: Client, servers: Collection[str], drained: bool) -> None:
        from lowgear_proto.v1.operator_pb2 import SetDrainedRequest

        say(f"{'Draining' if drained else 'Undraining'} {listed(servers)}", stderr=True)
        # To force an undrain would send traffic to a service that does not answer.
        force = self._force and drained
        request = SetDrainedRequest(
            servers=sorted(servers), drained=drained, force=force, message="test-sleep"
        )
        self._is_changing = True
        with progress_bar() as progress:
            change = await client.set_drained(request, progress)
        for warning in change.warnings:
            warn(warning)
        if change.revision:
            check_applied(await client.watch(change.revision))
        self._is_changing = False

    def _record(self, result: SleepTest, failed: str) -> None:
        self.results.append(result)
        if result.failure:
            text = f"{result.server} {failed}: {result.failure.rstrip('.')}."
        else:
            text = (
                f"{result.server} passed: it slept, and woke in {time_span(result.wake_seconds)}."
            )
        say(text, stderr=self._as_json)

    def facts(self) -> dict[str, object]:
        return {
            "results": [as_dict(result) for result in self.results],
            "untested": self.untested,
            "left_drained": sorted(self._drained),
        }

    def state(self) -> str:
        return " ".join(self._state()) if self.has_begun else "Nothing was changed."

    def _state(self) -> Iterator[str]:
        if self._sleeping:
            yield (
                f"The controller goes on with the test of {listed(self._sleeping)}, and "
                "`lowgear status` shows how it ends."
            )
        if untested := set(self.untested).difference(self._sleeping):
            yield f"Not tested: {listed(untested)}."
        if self._drained:
            left = "May be left" if self._is_changing else "Left"
            command = shlex.join(["lowgear", "undrain", *sorted(self._drained)])
            yield f"{left} drained, until you run: {command}"
        else:
            yield "This command has left no server drained."


async def _drained_servers(client: Client) -> set[str]:
    return {agent.name for agent in (await client.status()).agents if agent.state == "drained"}
