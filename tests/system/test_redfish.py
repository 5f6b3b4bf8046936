"""Redfish over TLS, against sushy-tools."""

import json
import os
import ssl
import subprocess
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import bcrypt
import pytest

from tests.agent.harness import free_port
from tests.control.harness import lowgear
from tests.control.power.bmcs import SYSTEMS, USER, failure, power_on
from tests.waiting import until

PASSWORD = "hunter2"
HOSTS = [f"00000000-0000-0000-0000-00000000000{number}" for number in range(3)]


@pytest.fixture(scope="module")
def bmc(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("sushy"), free_port()
    for authority in (folder, folder / "other"):
        assert not lowgear("certs", "init", authority).exit_code
    assert not lowgear("certs", "issue", folder, "controller", "b", "--host", "127.0.0.1").exit_code
    digest = bcrypt.hashpw(PASSWORD.encode(), bcrypt.gensalt(4)).decode()
    (folder / "users").write_text(f"{USER}:{digest}\n")
    systems = [{"uuid": host, "name": host, "power_state": "Off", "nics": []} for host in HOSTS]
    config = {"FAKE_SYSTEMS": systems, "STATE_DIR": str(folder), "AUTH_FILE": f"{folder}/users"}
    (folder / "config").write_text(
        "".join(f"SUSHY_EMULATOR_{k}={v!r}\n" for k, v in config.items())
    )
    command = [Path(sys.executable).with_name("sushy-emulator"), "--fake", "-i", "127.0.0.1"]
    command += ["-p", str(port), "--config", folder / "config"]
    command += ["--ssl-certificate", folder / "controller-b.crt"]
    command += ["--ssl-key", folder / "controller-b.key"]
    address = f"https://127.0.0.1:{port}"
    passwords = urllib.request.HTTPPasswordMgrWithPriorAuth()
    passwords.add_password(None, address, USER, PASSWORD, is_authenticated=True)
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}),
        urllib.request.HTTPBasicAuthHandler(passwords),
        urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=folder / "ca.crt")),
    )

    def state(host):
        with suppress(OSError), opener.open(f"{address}{SYSTEMS}/{host}") as response:
            return json.load(response)["PowerState"]

    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(folder)}) as process:
        try:
            until(lambda: state(HOSTS[0]), "sushy-tools", 60)
            login = {"address": address, "username": USER, "password": PASSWORD, "system": HOSTS[2]}
            yield SimpleNamespace(folder=folder, state=state, login=login)
        finally:
            process.kill()


def test_the_named_hosts_come_on_and_a_second_call_does_no_harm(bmc):
    trusting = bmc.login | {"system": HOSTS[0], "ca": "ca.crt"}
    power_on(bmc.folder, redfish=trusting)
    power_on(bmc.folder, redfish=bmc.login | {"system": HOSTS[1], "verify": False})
    until(lambda: bmc.state(HOSTS[0]) == bmc.state(HOSTS[1]) == "On", seconds=60)
    power_on(bmc.folder, redfish=trusting)
    assert list(map(bmc.state, HOSTS)) == ["On", "On", "Off"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "certificate is not trusted"),
        ({"ca": "other/ca.crt"}, "certificate is not trusted"),
        ({"ca": "ca.crt", "password": "hunter3"}, "refused the user name or the password"),
    ],
)
def test_a_refusal_is_explained(bmc, settings, message):
    assert message in failure(bmc.folder, redfish=bmc.login | settings)


def test_the_hosts_own_authorities_are_trusted_but_only_for_the_right_name(bmc, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(bmc.folder / "ca.crt"))
    settings = bmc.login | {"address": bmc.login["address"].replace("127.0.0.1", "localhost")}
    assert "certificate is for another name" in failure(bmc.folder, redfish=settings)
