"""`emulate --router haproxy` where it cannot start. tests/system runs it with a real HAProxy."""

import json

import pytest

from lowgear.emulation import haproxy
from lowgear.emulation.sandbox import EmulationError, Program, open_sandbox
from tests.emulation.running import emulating


def test_without_haproxy_it_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(haproxy, "SYSTEM_FOLDERS", [str(tmp_path / "sbin")])
    with pytest.raises(EmulationError, match=r"no `haproxy` on the PATH.*apt install haproxy"):
        haproxy.find_haproxy()
    (tmp_path / "sbin").mkdir()
    (tmp_path / "sbin/haproxy").touch(mode=0o755)
    assert haproxy.find_haproxy() == str(tmp_path / "sbin/haproxy")


def test_a_file_that_is_no_program_gets_a_message(tmp_path):
    (tmp_path / "haproxy").touch(mode=0o755)
    program = Program("HAProxy", None, [str(tmp_path / "haproxy")], tmp_path / "log")
    with open_sandbox() as sandbox, pytest.raises(EmulationError, match="Cannot start HAProxy"):
        sandbox.start(program)


def test_a_policy_with_sequences_is_refused_before_anything_starts(small):
    policy = small[-1]
    policy.write_text(json.dumps(json.loads(policy.read_text()) | {"sequences": {"web": ["only"]}}))
    with emulating(*small, "--router", "haproxy") as run:
        run.finish(status=2)
        assert "HAProxy cannot follow the sequences" in run.stderr
        assert run.leftovers() == []
