"""The playbook's first step, with the real apt and dpkg on a scratch root that has no lists."""

import hashlib
import json
import os
import re
import subprocess
from pathlib import Path

ROLES = Path(__file__).parents[2] / "deploy/ansible/roles"
PACKAGES = {"python3", "python3-venv", "nftables", "procps", "kmod"}


def run(*command, **options):
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def make_archive(folder):
    """Empty packages under the real names."""
    index = []
    for name in PACKAGES:
        control = f"Package: {name}\nVersion: 1\nArchitecture: all\nMaintainer: -\nDescription: -\n"
        (folder / name / "DEBIAN").mkdir(parents=True)
        (folder / name / "DEBIAN/control").write_text(control)
        run("dpkg-deb", "--build", folder / name)
        deb = (folder / f"{name}.deb").read_bytes()
        digest = hashlib.sha256(deb).hexdigest()
        index.append(f"{control}Filename: ./{name}.deb\nSize: {len(deb)}\nSHA256: {digest}\n")
    (folder / "Packages").write_text("\n".join(index))


def make_root(root, archive):
    """Returns the environment that confines apt and dpkg to it."""
    for name in ("etc/apt", "var/lib/dpkg", "var/lib/apt/lists", "var/cache/apt", "var/log/apt"):
        (root / name).mkdir(parents=True)
    (root / "var/lib/dpkg/status").touch()
    (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes] file:{archive} ./\n")
    (root / "apt.conf").write_text(
        f'Dir "{root}"; Dir::State::status "{root}/var/lib/dpkg/status";\n'
        f'DPkg::Options {{ "--root={root}"; "--log={root}/dpkg.log"; "--force-not-root"; }};\n'
    )
    return {"APT_CONFIG": str(root / "apt.conf"), "DPKG_ADMINDIR": str(root / "var/lib/dpkg")}


def test_a_host_without_lists_or_python_gets_its_packages_and_is_then_left_alone(tmp_path):
    make_archive(tmp_path / "archive")
    confined = make_root(tmp_path / "root", tmp_path / "archive")
    settings = {
        "ansible_connection": "local",
        "ansible_python_interpreter": str(tmp_path / "no-python"),
        "ansible_remote_tmp": str(tmp_path / "remote"),
    }
    inventory = {"lowgear_balancers": {"hosts": {"edge": settings}}}
    task = {"ansible.builtin.import_role": {"name": "lowgear", "tasks_from": "packages"}}
    play = {"hosts": "all", "gather_facts": False, "environment": confined, "tasks": [task]}
    (tmp_path / "inventory.json").write_text(json.dumps(inventory))
    (tmp_path / "play.json").write_text(json.dumps([play]))
    ansible = {"ANSIBLE_HOME": str(tmp_path), "ANSIBLE_ROLES_PATH": str(ROLES), "LC_ALL": "C.UTF-8"}
    environment = os.environ | confined | ansible

    def changes():
        command = ["ansible-playbook", "-i", "inventory.json", "play.json"]
        return re.findall(r"changed=(\d+)", run(*command, cwd=tmp_path, env=environment))

    assert changes() == ["1"]
    installed = run("dpkg-query", "--show", "--showformat=${Package} ", env=environment)
    assert set(installed.split()) == PACKAGES
    lists = tmp_path / "root/var/lib/apt/lists"
    lists.rename(tmp_path / "old lists")
    assert changes() == ["0"]
    assert not lists.exists()
