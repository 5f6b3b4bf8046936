"""`lowgear certs`, and the checks on addresses and TLS files."""

from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from lowgear.control.api.identity import Caller, identity_in
from lowgear_proto.address import Address
from lowgear_proto.errors import ChannelError
from tests.control.harness import lowgear


@pytest.fixture
def pki(tmp_path):
    assert lowgear("certs", "init", tmp_path / "pki", "--days", 30).exit_code == 0
    assert lowgear("certs", "issue", tmp_path / "pki", "operator", "ann", "bo").exit_code == 0
    return tmp_path / "pki"


def read(path):
    return x509.load_pem_x509_certificate(path.read_bytes())


def test_keys_are_private_and_no_certificate_outlives_its_ca(pki):
    modes = {path.name: path.stat().st_mode & 0o777 for path in pki.iterdir()}
    assert {mode for name, mode in modes.items() if name.endswith(".key")} == {0o600}
    assert len(modes) == 6 and pki.stat().st_mode & 0o777 == 0o700
    ann, ca = read(pki / "operator-ann.crt"), read(pki / "ca.crt")
    ann.verify_directly_issued_by(ca)
    assert ann.not_valid_after_utc == ca.not_valid_after_utc


def test_any_name_survives_and_stays_in_the_folder(pki):
    name = "../rack 1/größe?" + "x" * 70
    assert lowgear("certs", "issue", pki, "server", name).exit_code == 0
    (certificate,) = map(read, pki.glob("server-*.crt"))
    assert identity_in(certificate) == Caller("server", name)
    usages = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    assert list(usages) == [ExtendedKeyUsageOID.CLIENT_AUTH]


def test_nothing_is_overwritten_unless_renewed(pki):
    before = {path: path.read_bytes() for path in pki.iterdir()}
    assert "already holds a CA" in lowgear("certs", "init", pki).stderr
    assert "--renew" in lowgear("certs", "issue", pki, "operator", "cy", "ann").stderr
    assert (
        "Give no port" in lowgear("certs", "issue", pki, "controller", "c", "--host", "c:1").stderr
    )
    assert "cannot be a name" in lowgear("certs", "issue", pki, "server", "ok", "a\udcff").stderr
    assert {path: path.read_bytes() for path in pki.iterdir()} == before
    assert lowgear("certs", "issue", pki, "operator", "ann", "--renew").exit_code == 0
    assert (pki / "operator-ann.key").read_bytes() != before[pki / "operator-ann.key"]


def hosts_of(path):
    names = read(path).extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return [str(name.value) for name in names][1:]  # the first is its identity


def days_of(path):
    certificate = read(path)
    return (certificate.not_valid_after_utc - certificate.not_valid_before_utc) // timedelta(days=1)


def test_a_renewal_keeps_the_hosts_and_the_days_of_each_certificate(pki):
    hosts = ["control.example", "192.0.2.1", "2001:db8::1", "*.site.example"]
    issue = ("certs", "issue", pki, "controller")
    lowgear(*issue, "c", "--days", 7, *(f"--host={host}" for host in hosts))
    lowgear(*issue, "d", "--days", 9)
    result = lowgear(*issue, "c", "d", "new", "--renew")
    assert result.exit_code == 0 and not result.stderr and ", ".join(hosts) in result.stdout
    c, d, new = (pki / f"controller-{name}.crt" for name in ("c", "d", "new"))
    assert (hosts_of(c), hosts_of(d), hosts_of(new)) == (hosts, ["d"], ["new"])
    assert (days_of(c), days_of(d)) == (7, 9)

    result = lowgear(*issue, "c", "--renew", "--days", 3, "--host", "control.example")
    assert (hosts_of(c), days_of(c)) == (["control.example"], 3)
    assert "no longer names 192.0.2.1, 2001:db8::1, *.site.example" in result.stderr


def test_a_renewal_does_not_guess_the_hosts_of_a_damaged_certificate(pki):
    issue = ("certs", "issue", pki, "controller", "c")
    lowgear(*issue, "--host", "control.example")
    for name in ("controller-c.crt", "operator-ann.crt"):
        (pki / name).write_text("damaged")
    refused = lowgear(*issue, "--renew")
    assert refused.exit_code == 1 and "--host" in refused.stderr
    assert (pki / "controller-c.crt").read_text() == "damaged"
    assert lowgear(*issue, "--renew", "--host", "control.example").exit_code == 0
    assert lowgear("certs", "issue", pki, "operator", "ann", "--renew").exit_code == 0


@pytest.mark.parametrize(
    ("ca", "cert", "key", "message"),
    [
        ("ca.crt", "operator-ann.crt", "operator-bo.key", "not the PEM private key of"),
        ("ca.key", "operator-ann.crt", "operator-ann.key", "holds no PEM certificate"),
        ("ca.crt", "absent.crt", "operator-ann.key", "absent.crt: No such file"),
        ("ca.crt", "operator-ann.crt", "ca.crt", "chmod 600"),
        ("ca.crt", None, None, "Add --cert and --key"),
    ],
)
def test_wrong_tls_files_are_named_before_dialling(pki, ca, cert, key, message):
    files = {"ca": ca, "cert": cert, "key": key}
    flags = [f"--{flag}={pki / name}" for flag, name in files.items() if name]
    result = lowgear("status", "--controller", "127.0.0.1:0", *flags)
    assert result.exit_code == 1 and message in result.stderr


@pytest.mark.parametrize(
    ("text", "loopback"),
    [
        ("127.0.0.1:1", True),
        ("[::1]:1", True),
        ("localhost:1", True),
        ("0.0.0.0:1", False),
        ("[::]:1", False),
        ("localhost.example:1", False),
        ("127.0.0.1.example:1", False),
    ],
)
def test_what_counts_as_loopback(text, loopback):
    assert (Address.parse(text).is_loopback, str(Address.parse(text))) == (loopback, text)


@pytest.mark.parametrize("text", ["", "host", ":1", "::1:1", "host:65536", "unix:/x", "a:1\n"])
def test_what_is_not_an_address(text):
    with pytest.raises(ChannelError, match="Write HOST:PORT"):
        Address.parse(text)
