import gzip
import json
import random
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lowgear.files.fleet_file import load_fleet
from tests.files.samples import each_saving, written
from tests.fitting.samples import (
    EPOCH,
    MEAN_SECONDS,
    RATE,
    SPEED,
    csv_line,
    fitted,
    haproxy_line,
    json_line,
    known_load,
    log_of,
    nginx_line,
    run,
)

LINES = [csv_line, json_line, nginx_line, haproxy_line]
FEW = known_load(60)
coarse_nginx_line = partial(nginx_line, tail="{duration:.3f}")


def log(content, name="log"):
    return written(Path(name), content)


def as_fleet(applications, *names):
    """Load what `fit` wrote, with a server appended."""
    server = (
        "servers: [{name: s, speed: {min: 1, max: 2}, power: {base: 1, coefficient: 1, "
        f"exponent: 3}}, applications: [{', '.join(names)}]}}]\n"
    )
    return load_fleet(written(applications.with_name("f.yaml"), applications.read_text() + server))


@pytest.mark.parametrize("line", LINES)
def test_each_format_gives_back_the_load(line):
    result = fitted(log(log_of(line)))
    [entry] = result["applications"]
    assert entry["interarrival"] == {
        "distribution": "exponential",
        "mean": pytest.approx(1 / RATE, rel=0.03),
    }
    assert entry["work"] == {
        "distribution": "lognormal",
        "mean": pytest.approx(MEAN_SECONDS * SPEED, rel=0.03),
        "scv": pytest.approx(np.expm1(0.25), rel=0.1),
    }
    assert (result["requests"], result["skipped"]) == (3000, 0)
    assert "include waiting" in result["warnings"][0]


@pytest.mark.parametrize(
    ("options", "advice"),
    [([], ["include waiting"]), (["--duration", "cpu", "--duration-unit", "s"], ["--scale"])],
)
def test_it_says_which_way_the_logged_time_errs(options, advice):
    line = '::1 - - [24/Dec/2025:11:58:{:02} +0000] "GET / HTTP/1.1" 200 2 0.030000 cpu=0.010000\n'
    result = fitted(log("".join(map(line.format, range(60)))), *options)
    said = "".join(result["warnings"])
    assert [words for words in ("include waiting", "--scale") if words in said] == advice
    seconds = 0.01 if options else 0.03
    assert result["traffic"]["app"]["mean_work"] == pytest.approx(seconds * SPEED)


@pytest.mark.parametrize("line", LINES)
def test_each_format_gives_the_arrival_of_each_request(line):
    fitted(log(log_of(line, FEW)), "--traffic", "trace", "-o", "out.yaml")
    trace = as_fleet(Path("out.yaml"), "app").applications[0].traffic
    starts, durations, _ = zip(*sorted(FEW), strict=True)
    assert trace.times == pytest.approx(np.array(starts) - starts[0], abs=1e-3)
    assert sorted(trace.works) == pytest.approx(np.sort(durations) * SPEED)


@each_saving
@pytest.mark.parametrize("line", LINES)
def test_any_saving_gives_the_same_fit(line, save):
    text = log_of(line, FEW)
    assert fitted(log(save(text))) == fitted(log(text))


def test_a_spreadsheet_export_gives_the_same_fit():
    rows = "".join(f"{start:.3f};{took:.3f}\n" for start, took, _ in FEW).replace(".", ",")
    export = log("Requests;\n;\nTIME;Latency [s]\n" + rows + ";\n", "export")
    assert fitted(export)["applications"] == fitted(log(log_of(csv_line, FEW)))["applications"]


@pytest.mark.parametrize("line", [json_line, coarse_nginx_line])
def test_the_order_of_lines_is_immaterial(line):
    shuffled = random.Random(1).sample(known_load(), 3000)
    assert fitted(log(log_of(line, shuffled))) == fitted(log(log_of(line)))


def test_rotated_logs_add_up():
    load = known_load()
    older = log(gzip.compress(log_of(nginx_line, load[:1000]).encode()), "log.2.gz")
    parts = fitted(log("", "log.0"), log(log_of(nginx_line, load[1000:]), "log.1"), older)
    whole = fitted(log(log_of(nginx_line)))
    assert parts["requests"] == 3000
    for figure in ("rate", "arrival_scv", "mean_work"):
        expected = pytest.approx(whole["traffic"]["app"][figure], rel=0.005)
        assert parts["traffic"]["app"][figure] == expected


def test_whole_seconds_do_not_look_like_bursts():
    load = [(start + 0.7, took, path) for start, took, path in known_load(540)]
    result = fitted(log(log_of(coarse_nginx_line, load)))
    traffic = result["traffic"]["app"]
    assert traffic["rate"] == pytest.approx(539 / (load[-1][0] - load[0][0]), rel=0.03)
    assert traffic["arrival_scv"] == pytest.approx(1, abs=0.25)
    assert "ticks every 1 s" in result["warnings"][0]


@pytest.mark.parametrize(
    ("tail", "options"),
    [
        ('rt={duration:.3f} urt="0.001, 0.002" {end:.3f}', []),
        ('"{duration:.3f}" {end:.3f}', []),
        ("urt={duration:.3f} rt=9.999 {end:.3f}", ["--duration", "upstream_response_time"]),
        (
            "9.000, 9.000 {duration:.3f}|{end:.3f}",
            [
                "--log-format",
                '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
                '"$http_referer" "$http_user_agent" $upstream_response_time $request_time|$msec',
            ],
        ),
    ],
)
def test_other_nginx_formats(tail, options):
    result = fitted(log(log_of(partial(nginx_line, tail=tail), FEW)), *options)
    assert result["applications"] == fitted(log(log_of(nginx_line, FEW)))["applications"]


def test_a_guess_between_timers_is_told():
    result = fitted(log(log_of(partial(nginx_line, tail="{duration:.3f} 0.001"), FEW)))
    assert any("several timers" in warning for warning in result["warnings"])


@pytest.mark.parametrize("line", LINES)
def test_the_longest_prefix_takes_a_request(line):
    by = ["--by", "http.path"] if line is json_line else []
    result = fitted(log(log_of(line, FEW)), "--prefix", "/api/", "--prefix", "new=/api/v2", *by)
    paths = [path for _, _, path in FEW]
    assert {name: traffic["requests"] for name, traffic in result["traffic"].items()} == {
        "api": paths.count("/api/users?id=1"),
        "new": paths.count("/api/v2/x"),
        "other": paths.count("/apiary") + paths.count("/img/a.png"),
    }


def test_names_from_a_column_stay_text():
    names = ["<script>", "no", "../x: {y}", "\x1b[2J"]
    rows = "".join(f"{n},1,{names[n % 4]}\n" for n in range(40))
    result = run(log("time,work,app\n" + rows), "--by", "app", "--traffic", "trace", "-o", "a.yaml")
    fleet = as_fleet(Path("a.yaml"), "<script>", "no", "'../x: {y}'", r"'\x1b[2J'")
    assert [application.rate for application in fleet.applications] == [pytest.approx(0.25)] * 4
    assert sorted(a.traffic.times[0] for a in fleet.applications) == [0, 1, 2, 3]
    assert "<script>" in result.stderr
    assert "\x1b" not in result.stderr


def test_durations_may_carry_their_unit():
    result = fitted(log("time,duration\n0,20ms\n1,0.04s\n2,30000µs\n"))
    assert result["traffic"]["app"]["mean_work"] == pytest.approx(0.03 * SPEED)


def test_skipped_lines_are_counted_and_located():
    lines = log_of(haproxy_line, FEW).splitlines(keepends=True)
    aborted = haproxy_line(EPOCH, -0.001, "/")
    result = fitted(
        log("".join([*lines[:9], "Server pool/s1 is DOWN\n", "\n", aborted, *lines[9:]]))
    )
    assert (result["requests"], result["skipped"]) == (60, 2)
    assert [skip["first_line"] for skip in result["logs"][0]["skipped"]] == [10, 12]
    assert any("skipped 1 of 62 lines" in warning for warning in result["warnings"])


def test_odd_json_lines_are_counted():
    odd = '{"ts": 1}\n[1]\n{"ts": 1773489600000, "durationUs": null}\n{"ts": 17\n'
    result = fitted(log(log_of(json_line, FEW) + odd))
    assert (result["requests"], result["skipped"]) == (60, 4)


def test_an_open_quote_does_not_hide_lines():
    result = fitted(log('time,work\n0,1\n1,1\n2,"1\n3,1\n4,1\n'))
    assert (result["requests"], result["skipped"]) == (2, 3)


def test_bursty_traffic_becomes_a_trace_beside_the_output():
    load = [request for request in known_load(6000) if request[0] % 4 < 2 or request[1] > 0.04]
    Path("out").mkdir()
    result = run(log(log_of(csv_line, load)), "--speed", "2GHz", "-o", "out/applications.yaml")
    assert "too bursty" in result.stderr
    assert len(as_fleet(Path("out/applications.yaml"), "app").applications[0].traffic.times) == len(
        load
    )


def test_the_real_trace_is_not_taken_for_a_distribution(shared):
    path = shared / "data" / "azure-llm-2023" / "AzureLLMInferenceTrace_conv.csv"
    fitted(path, "--work", "ContextTokens", "--scale", "0.001", "-o", "out.yaml")
    ours = as_fleet(Path("out.yaml"), "app").applications[0].traffic
    theirs = load_fleet(shared / "fleets" / "chat.yaml").applications[0].traffic
    assert np.array_equal(ours.times, theirs.times)
    assert ours.works == pytest.approx(theirs.works)


def test_warnings_of_gaps_and_of_zero_sizes():
    load = known_load(600)
    load += [(start + 3600, 0.0, "/static") for start, _, _ in load]
    result = fitted(log(log_of(csv_line, load)), "--prefix", "/static")
    assert list(result["traffic"]) == ["other"]
    assert "No request arrived in 9" in "".join(result["warnings"])
    assert "'static' is left out" in "".join(result["warnings"])


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (log_of(csv_line, FEW), [], "--speed 2.4GHz"),
        ("time,duration\n0,12\n1,14\n", ["--speed=2"], "--duration-unit ms"),
        ("time,work\n01/02/2024 10:00:00,1\n", [], "--date-order dmy or --date-order mdy"),
        ("when,work\n0,1\n", [], "with --time"),
        ("time,work\n0,1\n1,1\n", ["--by", "wrok"], "Did you mean 'work'?"),
        ("time,work\n0,1\n", [], "found 1 request,"),
        ("time,work\nsoon,1\n", [], "no line could be used. Line 2"),
        ("time,work\n0,0\n1,0\n", [], "size of 0"),
        ("end,work\n1,1\n2,2\n", ["--speed=1"], "at different times"),
        ("time,work\n0,1\n1.7e12,1\n", ["--time-unit=s"], "centuries"),
        ("time,work\n60,1\n60,1\n", [], "at different times"),
        ("end,work\n0,1\n1,1\n", [], "stamps the end"),
        (
            "time,work\n" + "".join(f"{n},1\n" for n in range(1100)),
            ["--by=time"],
            "more than 1,000",
        ),
        (log_of(partial(nginx_line, tail=""), FEW), ["--speed=2"], "no $request_time"),
        ('[{"time": 1},\n{"time": 2}]', [], "one object to a line"),
        ("Dear reader\n", [], "not CSV"),
        (gzip.compress(log_of(csv_line).encode())[:-99], ["--speed=2"], "cut short"),
        ("time,work\n0,1\n1,1\n", ["./log"], "named twice"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_refusal_gives_the_fix_and_writes_nothing(content, options, words):
    result = run(log(content), *options, "-o", "out.yaml")
    assert result.exit_code == 1
    assert words in result.stderr
    assert [path.name for path in Path().iterdir()] == ["log"]


def test_only_an_earlier_fit_is_replaced():
    path = log("time,work\n0,1\n1,1\n")
    assert [run(path, "-o", "out.yaml").exit_code for _ in range(2)] == [0, 0]
    as_fleet(Path("out.yaml"), "app")
    before = Path("f.yaml").read_text()
    assert "would be lost" in run(path, "-o", "f.yaml").stderr
    assert "destroy an input" in run(path, "-o", path).stderr
    assert (
        Path("f.yaml").read_text() == before == run(path).stdout + before[before.index("servers") :]
    )


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(LINES), st.integers(0, 700), st.text('0-.,"[{/ e\n\\\0', max_size=4))
def test_no_damage_causes_a_crash(line, position, inserted):
    text = log_of(line, FEW[:4])
    position %= len(text)
    result = run(log(text[:position] + inserted + text[position + 2 :]), "--speed=2", "--json")
    assert result.exit_code == 1 or json.loads(result.stdout)["requests"] <= 4
