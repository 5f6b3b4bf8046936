import shutil

import click
import pytest
from click.testing import CliRunner

from lowgear_agent.balancer.options import router_options
from lowgear_agent.balancer.routers.lock import RouterLock
from lowgear_agent.balancer.routers.restore import restore_router
from lowgear_agent.errors import AgentError
from tests.builders import FIXTURES

SAMPLE = FIXTURES / "formats/agent-router-1.json"


@click.command()
@router_options
def command(routing):
    print(routing)


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ("", 0, "None"),
        ("--router ipvs --forwarding direct --first-mark 0x100", 0, "'direct', first_mark=256"),
        ("--router ipvs --masquerade", 2, "goes with --router nftables"),
        ("--router nftables --forwarding nat", 2, "go with --router ipvs"),
        ("--router ipvs --first-mark 0", 2, "not a number from 1"),
        ("--router ipvs --first-mark 0xffffffff", 2, "not a number from 1"),
        ("--router ipvs --http-check /ok --http-check a=/b?c=d", 0, "{'': '/ok', 'a': '/b?c=d'}"),
        ("--router ipvs --http-check healthz", 2, "Write /healthz"),
        ("--router ipvs --http-check-timeout 1", 2, "goes with --http-check"),
        ("--router haproxy --http-check /ok", 2, "HAProxy has `option httpchk`"),
        ("--router ipvs --haproxy-socket s", 2, "go with --router haproxy"),
        ("--router haproxy --haproxy-server web/a=b", 0, "servers={'web/a': 'b'}"),
        ("--router haproxy --haproxy-server 'a=a; disable frontend b'", 2, "only letters"),
        ("--router haproxy --haproxy-backend web", 2, "is not OURS=THEIRS"),
        ("--router ipvs --first-mark high", 2, "not a number from 1"),
    ],
)
def test_options_that_do_not_fit_the_router_are_refused(arguments, status, text):
    result = CliRunner().invoke(command, arguments)
    assert result.exit_code == status
    assert text in result.output


def test_the_stored_record_opens_and_bars_another_router(tmp_path):
    shutil.copy(SAMPLE, tmp_path / "router.json")
    assert RouterLock(tmp_path).recorded_router() == "ipvs"
    with pytest.raises(AgentError, match="lowgear-agent restore"):
        RouterLock(tmp_path).record("nftables")


@pytest.mark.parametrize(
    ("text", "reason"), [('{"format": 2}', "Upgrade"), ('{"format": 1, "router": 3}', "damaged")]
)
def test_restore_refuses_a_record_that_it_cannot_read(tmp_path, text, reason):
    (tmp_path / "router.json").write_text(text)
    with pytest.raises(AgentError, match=reason):
        restore_router(tmp_path)
    assert (tmp_path / "router.json").read_text() == text


def test_restore_leaves_the_kernel_alone_without_a_record(tmp_path):
    assert restore_router(tmp_path) == []
