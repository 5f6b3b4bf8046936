import contextlib
import json
import subprocess
import sys

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from lowgear.errors import InputError
from lowgear.files.fleet_file import load_fleet
from lowgear.fleet.model import Distribution, Listener, Objective, PowerTable, SpeedRange
from tests.builders import EXAMPLES
from tests.files.samples import FLEET, each_saving, refusal, written


@pytest.fixture
def load(tmp_path):
    return lambda content: load_fleet(written(tmp_path / "fleet.yaml", content))


def edited(old, new):
    assert old in FLEET
    return FLEET.replace(old, new, 1)


def test_every_value_arrives(load):
    fleet = load(FLEET)
    assert fleet.slo == Objective(0.12, 0.01)
    assert fleet.applications[0].traffic.interarrival == Distribution("exponential", 0.002, 1.0)
    assert fleet.applications[0].traffic.work == Distribution("lognormal", 0.04, 1.5)
    assert [(s.name, s.cores) for s in fleet.servers] == [("web-1", 8), ("web-2", 8)]
    assert fleet.servers[1].speed == SpeedRange(1.2, 2.4, (1.2, 1.8, 2.4))
    assert fleet.servers[1].power == PowerTable(40, ((1.2, 60), (2.4, 100)))


def test_addresses_balancers_and_merged_keys():
    fleet = load_fleet(EXAMPLES / "deployed.yaml")
    web, media = fleet.servers[2], fleet.servers[3]
    assert fleet.applications[1].listen == Listener("203.0.113.11", 80, "tcp")
    assert (web.address, web.cores, web.switch_delay) == ("192.0.2.13", 8, 0.002)
    assert (media.address, media.cores, media.ports["thumbnails"]) == ("192.0.2.21", 12, 8081)
    assert [b.applications for b in fleet.balancers] == [("api", "thumbnails")] * 2


@pytest.mark.parametrize(("name", "servers"), [("paper", 10), ("xeon", 12), ("chat", 4)])
def test_reference_fleets_load_unchanged(shared, name, servers):
    assert len(load_fleet(shared / "fleets" / f"{name}.yaml").servers) == servers


@each_saving
def test_any_saving_gives_the_same_fleet(load, save):
    as_json = json.dumps(yaml.safe_load(FLEET), indent="\t", ensure_ascii=False)
    assert load(save(FLEET)) == load(save(as_json)) == load(FLEET)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.12", "120ms"),
        ("0.12", "120000 µs"),
        ("0.01", "1%"),
        ("0.01", '"1 %"'),
        ("0.002", "2e-3"),
        ("max: 2.4", "max: 2.4 GHz"),
        ("max: 2.4", "max: 2400mhz"),
        ("0.04", "40 Mcycles"),
        ("100]", "0.1 kW]"),
        ("cores: 8", "cores: 08"),
        ("cores: 8", "cores: 8.0"),
        ("[1.2, 1.8, 2.4]", "[2.4, 1.8, 1.2]"),
        ("format: 1\n", "---\n"),
    ],
)
def test_other_spellings_give_exactly_the_same_fleet(load, old, new):
    assert load(edited(old, new)) == load(FLEET)


@pytest.mark.parametrize("name", ["no", "007", "1e3", "1.10", "2024-01-02", "<script>"])
def test_names_stay_text(load, name):
    assert load(FLEET.replace("café", name)).applications[0].name == name


def test_a_legacy_code_page_matters_only_in_names(load):
    plain = FLEET.replace("café", "api")
    assert load(("# größer\n" + plain).encode("cp1252")) == load(plain)
    assert "Save the file as UTF-8" in refusal(load, FLEET.encode("cp1252"))


def test_a_fleet_needs_no_objective(load):
    assert load(edited("slo: {threshold: 0.12, violation: 0.01}\n", "")).slo is None


ANOTHER = "  - {name: web-2, speed: {min: 1, max: 2}, applications: [café], power: {%s}}\n"
FORMULA = "base: 1, coefficient: 1, exponent: 3"
MISTAKES = [
    ("cores: 8", "coers: 8", 10, "servers[web].coers: unknown key. Did you mean 'cores'?"),
    ("threshold", "Threshold", 2, "Did you mean 'threshold'?"),
    ("cores: 8", "cores: 8\n    count: 3", 11, "'count' is repeated from line 9"),
    ("[café]\n", "[café]\n" + ANOTHER % FORMULA, 14, "'web-2' is already used"),
    ("[café]\n", "[café]\n" + ANOTHER % "base: 1", 14, "base, coefficient and exponent"),
    ("[café]", "[cafe]", 13, "no application 'cafe'. Did you mean 'café'?"),
    ("[café]", "[café, café]", 13, "listed twice"),
    ("[café]", "café", 13, "expected a list"),
    ("[café]", "[]", 13, "empty"),
    ("0.04", ".nan", 6, "found '.nan'"),
    ("0.04", "1e999", 6, "out of range"),
    ("0.04", "-1", 6, "above 0"),
    ("0.04", "40ms", 6, "found the unit 'ms'"),
    ("0.04", "0,04", 6, "decimal comma"),
    ("0.01", "5", 2, "Did you mean 5%?"),
    ("0.01", "0", 2, "between 0 and 1"),
    ("0.12", "", 2, "an empty value"),
    ("min: 1.2", "min:1.2", 11, "space after the colon"),
    ("min: 1.2", "min: 3", 11, "above max"),
    ("1.8, 2.4]", "1.8]", 11, "steps run from 1.2 to 1.8"),
    ("[2.4, 100]", "[2.0, 100]", 12, "covers speeds 1.2 to 2"),
    ("[1.2, 60]", "[1,2, 60]", 12, "point for decimals"),
    ("[1.2, 60]", "[60, 1.2]", 12, "below idle"),
    ("lognormal", "log-normal", 6, "Did you mean 'lognormal'?"),
    (", scv: 1.5", "", 6, "needs an 'scv'"),
    ("mean: 0.002", "mean: 0.002, scv: 2", 5, "always 1"),
    ("    work: {distribution: lognormal, mean: 0.04, scv: 1.5}\n", "", 4, "both"),
    ("cores: 8", "cores: 1.5", 10, "whole number"),
    ("cores: 8", "cores: yes", 10, "whole number"),
    ("count: 2", "count: 1000000000", 9, "between 1 and 200,000"),
    ("cores: 8", "address: 192.0.2.1", 10, "a pool its 'addresses'"),
    ("cores: 8", "addresses: [192.0.2.1, 192.0.2.1]", 10, "each server its own"),
    ("cores: 8", "addresses: [web1, web2]", 10, "not an IP address"),
    ("cores: 8", "ports: {api: 80}", 10, "does not host"),
    ("name: web", 'name: "a\\nb"', 8, "invisible"),
    ("    cores", "\tcores", 10, "tab"),
    ("name: web", "name: *nowhere", 8, "no anchor"),
    ("name: web", "name: !!python/name:os.getcwd x", 8, "tags"),
    ("format: 1", "```yaml", 1, "Markdown fence"),
    ("format: 1", "format: 2\nnovelty: 1", 1, "Upgrade Lowgear"),
    ("servers:", "---\nservers:", 8, "second document"),
    ("servers:", "balancers: [{name: lb, applications: [x]}]\nservers:", 7, "no application 'x'"),
]


@pytest.mark.parametrize(("old", "new", "line", "words"), MISTAKES)
def test_a_mistake_is_named_with_its_line(load, old, new, line, words):
    message = refusal(load, edited(old, new))
    assert f"fleet.yaml, line {line}: " in message
    assert words in message


def test_an_application_needs_a_server(load):
    fleet = yaml.safe_load(FLEET)
    fleet["applications"].append(fleet["applications"][0] | {"name": "lonely"})
    assert "no server may host 'lonely'" in refusal(load, json.dumps(fleet))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"cores": 8', '"cores": 8, "cores": 4', "'cores' is repeated"),
        ('"cores": 8', '"cores": true', "whole number"),
        ('"scv": 1.5', '"scv": NaN', "NaN is not a number"),
        ('"scv": 1.5', '"scv": 1' + "0" * 400, "out of range"),
    ],
)
def test_json_has_the_same_checks_and_line_numbers(load, old, new, words):
    text = json.dumps(yaml.safe_load(FLEET), indent=1)
    message = refusal(load, text.replace(old, new))
    assert f"line {text[: text.index(old)].count(chr(10)) + 1}: " in message
    assert words in message


def test_limits(load):
    doubling = "".join(f"x-{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
    many = edited("count: 2", "count: 200000") + ANOTHER % FORMULA
    assert "10,000,000 values" in refusal(load, "x-0: &a0 1\n" + doubling)
    assert "no anchor" in refusal(load, "servers: &self [*self]")
    assert "nested deeper" in refusal(load, "[" * 100_000 + "]" * 100_000)
    assert "200,000 servers" in refusal(load, many)
    assert "64 MiB" in refusal(load, b"#" * (64 * 2**20 + 1))


def test_files_that_are_no_fleet(load, tmp_path):
    assert "is empty" in refusal(load, "# nothing yet\n")
    assert "not a fleet file" in refusal(load, "time,work\n1,2\n")
    assert "this is a policy" in refusal(load, '{"routing": {}, "speeds": {}}')
    assert "spreadsheet" in refusal(load, b"PK\x03\x04....")
    assert "cut short" in refusal(load, b"\x1f\x8b\x08")
    assert "No such file" in refusal(load_fleet, tmp_path / "absent.yaml")
    assert "directory" in refusal(load_fleet, tmp_path)


@settings(max_examples=400)
@given(
    start=st.integers(0, len(FLEET)),
    length=st.integers(0, 12),
    inserted=st.text("{}[]:,-&*!|>?%\"'#<\n \t\0é1e.~", max_size=4),
)
def test_no_edit_causes_a_crash(tmp_path_factory, start, length, inserted):
    path = tmp_path_factory.getbasetemp() / "edited.yaml"
    with contextlib.suppress(InputError):
        fleet = load_fleet(written(path, FLEET[:start] + inserted + FLEET[start + length :]))
        assert all(server.speed.min > 0 for server in fleet.servers)


def test_a_json_fleet_loads_without_the_slow_imports(tmp_path):
    path = written(tmp_path / "fleet.json", json.dumps(yaml.safe_load(FLEET)))
    script = (
        "import sys; from lowgear.files.fleet_file import load_fleet; load_fleet(sys.argv[1]);"
        "print({'yaml', 'scipy', 'numba', 'lowgear.files.trace_file'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == "set()\n"
