"""Runs the commands of docs/guides/tutorial.md as they are written."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from tests.emulation.running import emulating

ROOT = Path(__file__).parents[2]
FOLDER = "/tmp/lowgear-tutorial"


def shell(script):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        ["bash", "-ec", script],
        cwd=ROOT,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert result.returncode == 0, result.stdout
    return result.stdout


def test_the_tutorial_goes_from_a_log_to_an_emulated_push(tmp_path):
    folder = tmp_path / "tutorial"
    page = (ROOT / "docs" / "guides" / "tutorial.md").read_text(encoding="utf-8")
    page = page.replace(FOLDER, shlex.quote(str(folder)))
    *first_terminal, emulate, second_terminal = re.findall(r"```sh\n(.*?)```", page, re.S)

    output = shell("".join(first_terminal))
    for shown in re.findall(r"```text\n(.*?)```", page, re.S):
        assert set(shown.splitlines()) <= set(output.splitlines())
    assert "The policy is certified" in (folder / "report.html").read_text(encoding="utf-8")

    assert emulate.startswith("lowgear emulate ")
    arguments = [folder / word if "." in word else word for word in emulate.split()[2:]]
    with emulating(*arguments, "--json") as run:
        output = shell(second_terminal.replace("ADDRESS", run.suggested("status")[-1]))
        run.process.send_signal(signal.SIGINT)
        result = run.result()
    assert "Expect a busy day" in output
    assert result["requests"] > result["failed"] == 0
    usual, busy = (json.loads((folder / f"{n}.json").read_text()) for n in ("policy", "busy-day"))
    assert busy["power"] > usual["power"]
