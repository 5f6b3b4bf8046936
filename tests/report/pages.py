"""A small fleet with awkward names, and `lowgear report` to run on it."""

import json

from click.testing import CliRunner

from lowgear.cli.main import main

APPLICATION = "<script>document.title='run'</script>"
SERVER = '"><img src=x> [red]{{ 7*7 }}'
# One request a second of 1 gigacycle. Only SERVER is used, at 2 GHz: M/M/1 at half load.
FLEET = {
    "slo": {"threshold": 5, "violation": 0.05},
    "applications": [
        {
            "name": APPLICATION,
            "interarrival": {"distribution": "exponential", "mean": 1},
            "work": {"distribution": "exponential", "mean": 1},
        }
    ],
    "servers": [
        {
            "name": name,
            "speed": {"min": 0.5, "max": 4},
            "power": {"idle": 10, "loaded": [[0.5, 12], [2, 20], [4, 90]]},
            "applications": [APPLICATION],
        }
        for name in (SERVER, "spare" * 30)
    ],
}


def files_in(folder, speed=2.0, fleet=FLEET):
    policy = {"routing": {APPLICATION: {SERVER: 1}}, "speeds": {SERVER: speed, "spare" * 30: 0.5}}
    (folder / "fleet.json").write_text(json.dumps(fleet))
    (folder / "policy.json").write_text(json.dumps(policy))
    return folder / "fleet.json", folder / "policy.json"


def report(*arguments):
    words = ["report", *map(str, arguments), "--effort", "0.1", "--requests", "400000"]
    return CliRunner().invoke(main, words, catch_exceptions=False)
