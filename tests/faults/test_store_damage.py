"""A full disk or a damaged store: a clear error, and nothing overwritten."""

import errno
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.builders import FIXTURES
from tests.control.harness import LOWGEAR, Controller, fleet_file, policy_file
from tests.waiting import until

SAMPLE = FIXTURES / "formats/store-1.db"


def on_a_small_disk(folder):
    """Start a command in a mount namespace of its own, where `folder` holds 256 KiB."""
    script = 'mount -t tmpfs -o size=256k small "$0" && exec "$@"'
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", script, folder]


def fill(filler):
    with filler.open("wb", buffering=0) as file, pytest.raises(OSError) as caught:
        while True:
            file.write(bytes(4096))
    assert caught.value.errno == errno.ENOSPC


def test_a_full_disk_refuses_changes_holds_a_rollout_and_loses_nothing(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    with Controller(
        tmp_path, store=disk / "store.db", launcher=on_a_small_disk(disk)
    ) as controller:
        inside = Path(f"/proc/{controller.process.pid}/root{disk}")
        s1, _, lb = controller.attach("s1", "s2", "lb")
        controller.json("push", fleet_file(tmp_path), policy_file(tmp_path, 2, 2), "--force")
        history, stored = controller.json("history"), (inside / "store.db").read_bytes()

        fill(inside / "filler")
        for arguments in (["push", policy_file(tmp_path, 3, 1, 0.75), "--force"], ["pause"]):
            result = controller.run(*arguments)
            assert result.exit_code == 1
            assert (
                f"Cannot write the store {disk}/store.db: database or disk is full" in result.stderr
            )
        assert (inside / "store.db").read_bytes() == stored
        assert controller.json("history") == history
        assert (s1.speed.busy_speed, s1.speed.paused) == (2, False)

        # Now it fills up between two steps. A step that is not on disk is never sent.
        (inside / "filler").unlink()
        s1.verdict = lambda assignment: fill(inside / "filler") or ""
        result = controller.run("push", policy_file(tmp_path, 3, 1, 0.75), "--force")
        assert result.exit_code == 3 and "disk is full" in result.stderr
        status = controller.json("status")
        assert status["rollout"]["step"] == "raise" and "disk is full" in status["warnings"][0]
        assert lb.shares["s1"] == 0.5

        s1.verdict = lambda assignment: ""
        (inside / "filler").unlink()
        until(lambda: controller.json("status")["entry"]["outcome"] == "applied")
        assert lb.shares["s1"] == 0.75 and controller.json("status")["warnings"] == []


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database\n" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:4096] + bytes(len(data) - 4096),
        lambda data: data.replace(b'"target":5', b'"target":1'),
    ],
    ids=["overwritten", "cut short", "zeroed", "one digit changed"],
)
def test_a_damaged_store_stops_the_controller_with_one_message(tmp_path, damage):
    store = Path(shutil.copy(SAMPLE, tmp_path))
    damaged = damage(store.read_bytes())
    store.write_bytes(damaged)
    command = [*LOWGEAR, "controller", "--listen=127.0.0.1:0", f"--store={store}"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert result.returncode == 1
    (message,) = result.stderr.splitlines()
    assert f"The store {store} is damaged" in message and "move it aside" in message
    assert store.read_bytes() == damaged


def test_after_a_store_is_moved_aside_agents_keep_their_policy_until_the_next_push(tmp_path):
    with Controller(tmp_path) as controller:
        s1, _, _ = controller.attach("s1", "s2", "lb")
        controller.json("push", fleet_file(tmp_path), policy_file(tmp_path, 2, 2), "--force")
        before = s1.in_force
        controller.kill()
        controller.store.rename(tmp_path / "aside.db")
        controller.start()
        until(lambda: len(controller.json("status")["agents"]) == 3)
        assert s1.in_force == before
        controller.json("push", fleet_file(tmp_path), policy_file(tmp_path, 1, 3), "--force")
        assert s1.speed.busy_speed == 1 and s1.in_force.version.epoch != before.version.epoch
