import json
import re
import tarfile
from textwrap import dedent

from click.testing import CliRunner

from lowgear.files.fleet_file import load_fleet
from lowgear_agent.cli import main
from lowgear_agent.host.measure import PowerMeasurements
from tests.agent.trees import write_files


def probe(sysfs, *options):
    return CliRunner().invoke(main, ["probe", "--sysfs", str(sysfs), "--name", "web", *options])


def unpack(shared, name, folder):
    with tarfile.open(shared / f"data/sysfs/{name}.tar.gz") as archive:
        files = (m for m in archive if m.isfile() and not re.search("/(cache|cpuidle)/", m.name))
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        archive.extractall(folder, files)
    return folder / name / "sys"


def tenths(low, high):
    return [tenth / 10 for tenth in range(low, high + 1)]


def test_the_real_xeon(shared, tmp_path):
    sysfs = unpack(shared, "repara", tmp_path)
    found = json.loads(probe(sysfs, "--json").stdout)
    assert found["groups"] == [
        {
            "name": "web",
            "cpus": "0-47",
            "cores": 24,
            "policies": 48,
            "driver": "acpi-cpufreq",
            "governors": ["performance"],
            "method": "userspace",
            "min": 1.2,
            "max": 2.4,
            "steps": tenths(12, 24),
            "turbo": 2.401,
            "switch_delay": 0.00165,
        }
    ]
    assert found["obstacles"] == found["energy_zones"] == []
    assert "ties this clock to CPUs 6-11,24-35" in probe(sysfs, "--cpus", "0-5").stdout


def test_the_real_arm_board(shared, tmp_path):
    found = json.loads(probe(unpack(shared, "c8", tmp_path), "--json").stdout)
    assert [
        (g["name"], g["cpus"], g["cores"], g["driver"], g["steps"]) for g in found["groups"]
    ] == [
        ("web-1", "0-3", 4, "cpufreq-dt", tenths(2, 15)),
        ("web-2", "4-7", 4, "cpufreq-dt", tenths(2, 20)),
    ]
    assert "The CPUs differ" in found["notes"][0]


def test_its_entry_and_the_table_of_measure_make_a_fleet_file(bare_host, tmp_path):
    host = bare_host.add_pstate_policy([0]).add_pstate_policy([1], turbo=3_700_000)
    write_files(host.policy(), cpuinfo_transition_latency=2**32 - 1)
    before = host.snapshot()
    result = probe(host.machine.sysfs)
    assert result.exit_code == 0 and "the frequency limits" in result.stdout
    assert host.snapshot() == before
    head = """\
        format: 1
        slo: {threshold: 0.1, violation: 0.01}
        applications:
          - name: api
            interarrival: {distribution: exponential, mean: 0.1}
            work: {distribution: exponential, mean: 0.01}
        servers:"""
    entry = result.stdout.partition("in the fleet file:\n")[2]
    power = PowerMeasurements(20.0, [(0.8, 30.5), (2.4, 61.0)]).fleet_entry()
    (tmp_path / "fleet.yaml").write_text(f"{dedent(head)}{entry}{power}\n    applications: [api]\n")
    (server,) = load_fleet(tmp_path / "fleet.yaml").servers
    assert (server.name, server.cores, server.switch_delay) == ("web", 2, 0.00028)
    assert list(server.speed.steps) == tenths(8, 24)
    assert server.loaded_power(2.4) == 61


def test_it_says_what_stands_in_the_way(host, serve):
    host.add_process(7, "power-profiles-")
    host.add_zone("intel-rapl:0", "package-0")
    serve()
    result = probe(host.machine.sysfs)
    assert result.exit_code == 1
    assert "In the way: power-profiles-daemon is running" in result.stdout
    assert "An agent holds CPU 0" in result.stdout and "RAPL, from package-0" in result.stdout
    assert "This host has no cpufreq" in probe(host.machine.procfs).stdout
