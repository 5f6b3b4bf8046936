import asyncio
import shutil
import sys
import traceback

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lowgear.control.power.fingerprint import Fingerprints
from lowgear.control.power.power_file import load_power_file
from lowgear.errors import InputError
from tests.builders import EXAMPLES, FIXTURES
from tests.control.power.bmcs import power_file, waker

SAMPLE = (FIXTURES / "formats/power-1.yaml").read_text()
REDFISH = {"address": "bmc.example.com", "username": "u", "password": "p"}
WAKE_ON_LAN = {"mac": "00:00:5e:00:53:01"}


def refusal(folder, text):
    with pytest.raises(InputError) as raised:
        load_power_file(power_file(folder, text))
    assert "hunter" not in "".join(traceback.format_exception(raised.value))
    return str(raised.value).removeprefix(f"{folder}/power.yaml")


def test_format_1_still_opens_and_voids_no_proof(tmp_path):
    power = load_power_file(power_file(tmp_path, SAMPLE))
    assert (power.at_once, power.cycles_a_day) == (3, 4)
    fingerprints = {name: host.fingerprint for name, host in power.wakers.items()}
    assert fingerprints == {"a": "f5c5", "b": "d3f6", "c": "c26c", "d": "5cad"}
    assert power.wakers["a"].wake.settings["password"] == "shared secret"
    assert power.wakers["a"].ready.seconds == 120
    assert power.wakers["b"].ready is None
    shown = repr([power, *(vars(host) for host in power.wakers.values())])
    assert not any(private in shown for private in ("secret", "127.", "5e0053", "true", "token"))


def test_the_example_opens(tmp_path):
    path = shutil.copy(EXAMPLES / "power/power.yaml", tmp_path)
    (tmp_path / "power.yaml").chmod(0o400)
    assert list(load_power_file(path).wakers) == ["web-1", "web-2", "web-3", "media"]


@pytest.mark.parametrize("mode", [0o640, 0o620, 0o604, 0o602])
def test_a_file_that_is_not_private_is_refused(tmp_path, mode):
    (path := power_file(tmp_path, SAMPLE)).chmod(mode)
    with pytest.raises(InputError, match=f"chmod 600 {path}"):
        load_power_file(path)


def test_a_systemd_credential_may_look_readable_by_its_group_but_no_more(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (path := power_file(tmp_path, SAMPLE)).chmod(0o440)
    assert load_power_file(path).wakers
    path.chmod(0o444)
    with pytest.raises(InputError, match="chmod 600"):
        load_power_file(path)


@pytest.mark.parametrize(
    ("host", "message"),
    [
        ("redfish: {password: *hunter2}", "If it is text, put it in single quotes"),
        ("redfish: {password: !hunter2 }", "tags are not supported"),
        ("redfish: {password: @hunter2}", "this is not valid YAML"),
        ("redfish: {password: a,hunter2,hunter2}", "a key is repeated from line 3"),
        ("redfish: {password: a,hunter2}", "hosts.s1.redfish: unknown key"),
        ("redfish: {password:hunter2}", "hosts.s1.redfish: unknown key. Put a space after"),
        ("redfish: {pasword: hunter2}", "Did you mean 'password'?"),
        ("redfish: {password: [hunter2]}", "hosts.s1.redfish.password: expected text"),
        ("redfish: {verify: hunter2}", "expected true or false, but found another value"),
        ("redfish: {address: 'https://u:hunter2@bmc'}", "with no user and no path"),
        ("redfish: {address: 'bmc:hunter2'}", "with no user and no path"),
        ("redfish: hunter2", "hosts.s1.redfish: expected a mapping"),
        ("redfish: {address: hunter2, username: u}", "the key 'password' is missing"),
        ("redfish: {address: 'http://hunter2', username: u, password: p}", "in the clear"),
        ("redfish: {address: a, username: u, password: p, ca: hunter2}", "ca: this file cannot"),
        ("redfish: {address: a, username: u, password: p, ca: power.yaml}", "no certificate"),
        ("ipmi: {port: hunter2}", "expected a whole number from 1 to 65,535"),
        ("ipmi: {address: 'hunter2:623'}", "A port goes in 'port'"),
        ("ipmi: {password: hunter2hunter2hunter2}", "at most 20 bytes"),
        ("wake_on_lan: {mac: hunter2}", "expected six bytes"),
        ("wake_on_lan: {broadcast: hunter2}", "expected an IP address"),
        ("command: pdu -p hunter2", "No shell is used"),
        ("command: [pdu, {name: hunter2}]", "each argument must be text"),
        ('command: ["hunter2\\0"]', "a character that cannot be read"),
        ("environment: {A: a,hunter2}", "hosts.s1.environment: expected text"),
        ("environment: {A=hunter2}", "hosts.s1.environment: expected a variable's name"),
        ("timeout: 2hunter", "expected a time above 0"),
        ("{command: [a], ipmi: {}}", "this also has 'ipmi'. Keep one"),
        ("{}", "nothing says how to wake it"),
    ],
)
def test_a_fault_is_placed_and_explained_without_quoting_the_file(tmp_path, host, message):
    found = refusal(
        tmp_path, f"format: 1\nhosts:\n  s1: {host if host[0] == '{' else f'{{{host}}}'}"
    )
    assert found.startswith(", line 3: ")
    assert message in found


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hunter2", ": expected a mapping"),
        ("format: hunter2", ", line 1: format: this is not a format"),
        ("format: 2\nhunter2: 1", ", line 1: format: this is a later format"),
        ("format: 1", ": the key 'hosts' is missing"),
        ("hosts:\n  password:hunter2: x", ", line 2: hosts: expected a mapping"),
        ("hosts: {}\nat_once: 0", ", line 2: at_once: expected a whole number from 1"),
        ("hosts: {}\ndefaults:\n  ipmi: {port: 0}", ", line 3: defaults.ipmi.port: "),
    ],
)
def test_a_fault_outside_a_host(tmp_path, text, message):
    assert refusal(tmp_path, text).startswith(message)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from([*"\"'*&!#,:{}[]|>%@\\ \t-?", "hunter", ": "]), max_size=6),
    st.sampled_from(["{ipmi: {password: %s}}", "\n    ipmi:\n      password: %s"]),
)
def test_no_password_that_was_typed_without_quotes_is_echoed(tmp_path, pieces, host):
    refusal(tmp_path, "hosts:\n  s1: " + host % "".join(pieces))


def test_a_missing_library_is_named_when_the_file_is_read(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sushy", None)
    message = refusal(tmp_path, {"hosts": {"s1": {"redfish": REDFISH}}})
    assert "package sushy" in message and "[power]" in message


@pytest.mark.parametrize(
    ("typed", "address"),
    [
        ("bmc", "https://bmc"),
        ("192.0.2.7:8443", "https://192.0.2.7:8443"),
        ("2001:db8::7", "https://[2001:db8::7]"),
        ("HTTPS://[2001:db8::7]:1/redfish/v1/", "https://[2001:db8::7]:1"),
    ],
)
def test_a_redfish_address_may_be_typed_in_many_ways(tmp_path, typed, address):
    assert waker(tmp_path, redfish=REDFISH | {"address": typed}).wake.settings["address"] == address


def test_a_host_overrides_the_defaults_key_by_key(tmp_path):
    script = f'echo "$LOWGEAR_SERVER $A $B" >> {tmp_path}/calls'
    defaults = {"command": ["sh", "-c", script], "environment": {"A": "a", "B": "b"}}
    hosts = {"s 1": None, "s2": {"environment": {"B": "own"}}}
    power = load_power_file(power_file(tmp_path, {"defaults": defaults, "hosts": hosts}))
    for host in power.wakers.values():
        asyncio.run(host.power_on())
    assert (tmp_path / "calls").read_text() == "s 1 a b\ns2 a own\n"


def test_the_fingerprint_follows_every_setting_of_waking_and_none_of_readiness(tmp_path):
    hosts = [
        *({"redfish": REDFISH | {key: "x"}} for key in (*REDFISH, "system")),
        *({"ipmi": REDFISH | {key: "1"}} for key in (*REDFISH, "port")),
        *({"wake_on_lan": WAKE_ON_LAN | {key: "1" * 12}} for key in ("mac", "password")),
        *({"wake_on_lan": WAKE_ON_LAN | {key: "::1"}} for key in ("broadcast", "source")),
        *({"command": ["a"], "environment": {key: value}} for key in "AB" for value in "12"),
        *({"command": words} for words in (["a"], ["a", "b"], ["b", "a"])),
        {"redfish": REDFISH},
        {"redfish": REDFISH | {"verify": False}},
        {"redfish": REDFISH, "timeout": 5},
        {"ipmi": REDFISH},
        {"wake_on_lan": WAKE_ON_LAN},
    ]
    fingerprints = [waker(tmp_path, **host).fingerprint for host in hosts]
    assert len(set(fingerprints)) == len(hosts)
    readied = [waker(tmp_path, **host, ready=["x"], ready_timeout=1).fingerprint for host in hosts]
    assert readied == fingerprints


def test_a_wrong_password_can_fit_the_fingerprints_of_all_hosts_at_once():
    fingerprints, seen = Fingerprints(), set()
    for guess in range(1000):  # of 16 bits, two are alike after about 300
        fleet = tuple(fingerprints.of(host, [str(guess)]) for host in range(5))
        if fleet in seen:
            return
        seen.add(fleet)
    pytest.fail("the fingerprints tell each guess from every other")
