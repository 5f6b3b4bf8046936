"""`probe`, `run` and `restore` on a real HAProxy, and on what is not one."""

import json
import subprocess
from pathlib import Path

from click.testing import CliRunner

from lowgear_agent.cli import main
from tests.agent.harness import free_port
from tests.builders import FIXTURES
from tests.system.haproxy import Haproxy, sections_of

STOCK = Path("/etc/haproxy/haproxy.cfg")
SERVERS = {"web": {"a": 1, "b": 2}}


def agent(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def probe(haproxy, *arguments, status=0):
    socket = ["--haproxy-socket", haproxy.socket]
    return agent("probe", "--router", "haproxy", *socket, *arguments, status=status)


def follow_advice(haproxy):
    """As an operator would, from what is printed."""
    haproxy.add(probe(haproxy).partition("reload HAProxy:\n")[2])
    haproxy.reload()
    checked = subprocess.run(["haproxy", "-c", "-dW", "-f", haproxy.config], capture_output=True)
    assert checked.returncode == 0, checked.stderr
    assert "has every line that Lowgear asks for" in probe(haproxy)


def test_probes_lines_load_without_a_warning_in_debians_own_configuration(tmp_path):
    haproxy = Haproxy(tmp_path, {}, advised=False)
    stock = sections_of(STOCK.read_text())
    # It must touch nothing of this machine's.
    outside = ("stats socket", "log /dev/log", "chroot", "user", "group", "daemon")
    kept = [line for line in stock["global"] if not line.startswith(outside)]
    haproxy.sections["global"] += [*kept, "log stderr local0"]
    haproxy.sections["defaults"] = stock["defaults"]
    with haproxy:
        assert "In the way: No backend has servers" in probe(haproxy, status=1)
        haproxy.sections["listen web"] = [f"bind 127.0.0.1:{free_port()}", "server a 127.0.0.1:1"]
        haproxy.sections["backend api"] = ["balance leastconn", "server a 127.0.0.1:1"]
        haproxy.reload()
        output = probe(haproxy)
        assert "balance: roundrobin, for `balancing: random`" in output
        assert "balance: leastconn, for `balancing: least-requests`" in output
        assert "Nothing would notice the death of a" in output
        follow_advice(haproxy)


def test_probe_works_round_what_a_configuration_has(tmp_path):
    backends = dict.fromkeys(["web", "full", "raw", "two"], SERVERS["web"])
    haproxy = Haproxy(tmp_path, backends, check="", advised=False)
    table = "stick-table type ip size 1k store http_req_cnt"
    haproxy.sections["frontend to-web"][1:1] = [table, "http-request track-sc2 src"]
    haproxy.sections["backend full"] += [table, *(f"http-request track-sc{n} src" for n in "01")]
    haproxy.sections["frontend to-raw"].append("mode tcp")
    haproxy.sections["backend raw"].append("mode tcp")
    haproxy.sections["backend two"] += ["balance random", "cookie id insert"]
    with haproxy:
        found = {b["name"]: b for b in json.loads(probe(haproxy, "--json"))["backends"]}
        notes = {name: " ".join(backend["notes"]) for name, backend in found.items()}
        assert "track-sc1" in " ".join(found["web"]["lines"])
        assert "counters are taken" in notes["full"] and "TCP mode" in notes["raw"]
        assert found["two"]["balancing"] is None and "`cookie`" in notes["two"]
        follow_advice(haproxy)
        haproxy.config.rename(moved := tmp_path / "moved.cfg")
        assert "Name it with --haproxy-config" in probe(haproxy)
        assert "has every line" in probe(haproxy, "--haproxy-config", moved)


def test_a_socket_that_will_not_do_gets_one_message_and_nothing_changes(tmp_path):
    haproxy = Haproxy(tmp_path, SERVERS, check="", advised=False)
    haproxy.replace("level admin", "level operator")
    state, nobody = tmp_path / "state", f"127.0.0.1:{free_port()}"
    reasons = {
        tmp_path / "absent.sock": "Start HAProxy with `stats socket",
        haproxy.config: "Start HAProxy with `stats socket",
        haproxy.socket: "is at level operator, and cannot set weights",
        haproxy.master: "not the master socket",
    }
    with haproxy:
        for socket, reason in reasons.items():
            options = ["--router", "haproxy", "--haproxy-socket", socket]
            run = ["run", "--role", "balancer", "--state-dir", state, "--controller", nobody]
            for command in (["probe"], run):
                (line,) = agent(*command, *options, status=1).splitlines()
                assert reason in line and str(socket) in line
        assert (haproxy.weights("web"), list(state.iterdir())) == ({"a": 1, "b": 1}, [])


def test_restore_reads_the_stored_format_and_keeps_it_while_haproxy_is_away(tmp_path):
    haproxy = Haproxy(tmp_path, SERVERS, check="", advised=False)
    saved = json.loads((FIXTURES / "formats/agent-haproxy-1.json").read_text())
    (record := tmp_path / "haproxy.json").write_text(
        json.dumps(saved | {"socket": str(haproxy.socket)})
    )
    (tmp_path / "router.json").write_text('{"format": 1, "router": "haproxy"}')
    assert f"delete {record}" in agent("restore", "--state-dir", tmp_path, status=1)
    with haproxy:
        haproxy.ask("set server web/a weight 0")
        assert "set HAProxy's web/a back to weight 1" in agent("restore", "--state-dir", tmp_path)
        assert haproxy.weights("web") == {"a": 1, "b": 1} and not record.exists()
