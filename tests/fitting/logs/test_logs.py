"""Each kind of fault, in each format and each wrapping in which it can occur."""

import bz2
import gzip
import json
import lzma
import random
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lowgear.files.compression import zstd
from lowgear.fitting.fit import fit_logs
from lowgear.fitting.options import FitOptions
from tests.files.samples import written
from tests.fitting import programs as p
from tests.fitting.samples import EPOCH, SPEED, fitted, known_load, run

LOAD = known_load(120)
each_program = pytest.mark.parametrize("program", p.PROGRAMS)


def text_of(program, requests=LOAD, wrappings=(), before=()):
    lines = [(EPOCH, text) for text in before]
    lines += [(start + took, program(start, took, path)) for start, took, path in requests]
    for wrap in wrappings:
        lines = [(when, outer) for when, text in lines for outer in wrap(when, text)]
    return "".join(f"{text}\n" for _, text in lines)


def files(*contents):
    return [written(Path(f"log{n}"), content) for n, content in enumerate(contents)]


def read(*contents, **options):
    return fit_logs(files(*contents), FitOptions(speed=1, **options))


def skipped(fit):
    return [(skip.kind, skip.lines) for source in fit.sources for skip in source.skipped]


def assert_is_load(fit, program=None, requests=LOAD):
    """Each request has its own start and work. A clock of whole seconds blurs the starts."""
    [application] = fit.applications
    starts, durations, _ = zip(*requests, strict=True)
    assert np.sort(application.works) == pytest.approx(np.sort(durations), abs=1e-6)
    blur = 1 if program in p.WHOLE_SECONDS else 0.002
    assert application.times / 1e6 == pytest.approx(np.sort(starts), abs=blur, rel=0)


@each_program
def test_long_requests_arrive_when_they_began(program):
    slow = [(start, took + 5, path) for start, took, path in LOAD]
    fit = read(text_of(program, slow))
    assert_is_load(fit, program, slow)
    assert skipped(fit) == []


@each_program
def test_paths_split_the_requests(program):
    fit = read(text_of(program), prefixes=(("api", "/api"),))
    assert len(fit.applications[0].times) == sum("/api/" in path for _, _, path in LOAD)


@each_program
def test_tunnels_and_failures_are_left_out_and_counted(program):
    outcomes = [{"status": status} for status in (101, 408, 460, 499, 502, 504)]
    odd = [program(EPOCH - 600, 600.0, "/", **o) for o in [*outcomes, {"method": "CONNECT"}]]
    error = program(*LOAD[0], status=500)  # which a server did work for
    fit = read(text_of(program, LOAD[1:], before=[*odd, error]))
    assert_is_load(fit, program)
    assert skipped(fit) == [("tunnel", 1), *[("unfinished", 1)] * 5, ("tunnel", 1)]
    assert any("4% of the requests got no whole answer" in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("program", "took", "outcome"),
    [
        *((p.haproxy, 60, {"state": state}) for state in ("CD--", "cD--", "sD--", "SDVN")),
        (p.haproxy, -0.001, {"status": 503}),
        *((envoy, 60, {"flags": "DC"}) for envoy in (p.envoy, p.istio, p.envoy_json)),
        (p.envoy, 60, {"flags": "UF,URX", "status": 503}),
        *((other, 60.0, {"status": 0}) for other in (p.envoy, p.caddy, p.traefik_json)),
        (p.traefik, 60, {"status": "-"}),
        (p.alb, -60, {"status": 503}),
    ],
)
def test_a_programs_own_marks_of_failure(program, took, outcome):
    fit = read(text_of(program, before=[program(EPOCH - 60, took, "/", **outcome)]))
    assert_is_load(fit, program)
    assert skipped(fit) == [("unfinished", 1)]


def test_an_export_is_screened_too_but_status_0_may_be_success():
    fit = read("time,duration_ms,status\n0,5,0\n1,5,200\n2,600000,101\n3,5,1010\n")
    assert (fit.sources[0].requests, skipped(fit)) == (3, [("tunnel", 1)])


def test_an_unmarked_stream_is_pointed_out():
    fit = read(text_of(p.caddy, [*LOAD, (EPOCH, 600.0, "/events")]))
    assert any("streams or long polls" in text for text in fit.warnings)


def test_caddys_other_logs_do_not_count_a_request_again():
    errors = [p.caddy(*request, logger="http.log.error") for request in LOAD * 2]
    assert_is_load(read(text_of(p.caddy, before=errors)))


@pytest.mark.parametrize("program", [p.nginx, p.nginx_json, p.ingress_nginx])
@pytest.mark.parametrize("duration", [None, "upstream_response_time"])
def test_an_upstream_that_timed_out_is_no_work(program, duration):
    def retried(start, took, path):
        if "img" not in path:
            return program(start, took, path)
        # The upstream's own time begins when the request reaches it.
        return program(
            start - (60 if duration else 0),
            round(took + 60, 3),
            path,
            upstream=f"60.000, {took:.3f}",
        )

    assert_is_load(read(text_of(retried), duration=duration), program)


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        ("0.050 : 0.001", 0.051),
        ("-, 0.043", 0.043),
        ("9.000, 0.020 : 9.000, 0.030 : -", 0.05),
        ("1m2.5s", 62.5),
        ("750µs", 0.00075),
    ],
)
def test_spelt_durations(cell, seconds):
    fit = read(f'time,duration\n0,"{cell}"\n1,"{cell}"\n2,"0.001, -"\n')
    assert fit.applications[0].works == pytest.approx([seconds] * 2)


@pytest.mark.parametrize("cell", [44579, 44.6, "45"])
def test_nginxs_name_does_not_fix_another_programs_unit(cell):
    text = "".join(json.dumps({"time": n, "request_time": cell}) + "\n" for n in range(9))
    assert "--duration-unit" in run(*files(text), "--speed=1").stderr


def test_a_unit_that_contradicts_the_program_is_told():
    assert "Envoy logs durations in ms" in "".join(
        read(text_of(p.envoy), duration_unit="s").warnings
    )


@pytest.mark.parametrize("wrap", p.WRAPPINGS)
def test_every_format_in_every_wrapping(wrap):
    for program in p.PROGRAMS:
        fit = read(text_of(program, LOAD[::10], [wrap], before=["Starting, at last: pid=1"]))
        assert_is_load(fit, program, LOAD[::10])
        assert skipped(fit) == [("unreadable", 1)], program


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(p.PROGRAMS),
    st.lists(st.sampled_from(p.WRAPPINGS), min_size=2, max_size=2),
    st.lists(st.sampled_from([gzip, bz2, lzma, zstd]), max_size=2),
    st.sampled_from([0, 1, 4096]),
)
def test_wrappings_and_compression_nest(program, wrappings, compressions, nuls):
    content = bytes(nuls) + text_of(program, LOAD[::10], wrappings).encode()
    for compression in compressions:
        content = compression.compress(content)
    assert_is_load(read(content), program, LOAD[::10])


@each_program
def test_start_up_lines_and_errors(program):
    noise = [
        "2026/03/14 12:00:00 [notice] 1#1: start worker process 31",
        '{"level":"info","timestamp":"2026-03-14 12:00:00","msg":"serving"}',
        'time="2026-03-14T12:00:00Z" level=info msg="Configuration loaded"',
        "[2026-03-14 12:00:00 +0000] [7] [INFO] Booting worker with pid: 7",
    ]
    fit = read(text_of(program, before=noise * 250) + noise[0])
    assert_is_load(fit, program)
    assert sum(lines for _, lines in skipped(fit)) == 1001


def test_megabytes_of_nuls_and_of_start_up_lines():
    text = text_of(p.envoy, wrappings=[p.journal], before=["loading " * 250] * 1000)
    assert_is_load(read("\0" * 3_000_000 + text))


@pytest.mark.parametrize("compression", [gzip, bz2, lzma, zstd])
def test_compression_that_is_cut_short_is_refused(compression):
    result = run(*files(compression.compress(text_of(p.alb).encode())[:-9]), "--speed=1")
    assert (result.exit_code, "cut short" in result.stderr) == (1, True)


def test_standard_input_may_be_compressed_and_wrapped():
    text = text_of(p.traefik_json, wrappings=[p.cri_in_parts]).encode()
    frames = zstd.compress(text[:999]) + zstd.compress(text[999:])
    command = [sys.executable, "-m", "lowgear.cli", "fit", "-", "--speed=1", "--json"]
    result = json.loads(subprocess.run(command, input=frames, capture_output=True).stdout)
    assert (result["requests"], result["logs"][0]["wrappings"]) == (len(LOAD), ["CRI"])


@pytest.mark.parametrize("wrap", [p.docker_in_parts, p.cri_in_parts])
def test_fragments_may_be_interrupted_or_unfinished(wrap):
    lines = text_of(p.gunicorn, wrappings=[wrap]).splitlines()
    error = wrap(EPOCH, "oops")[0].replace("stdout", "stderr")
    fit = read("\n".join([lines[0], error, *lines[1:], lines[0]]))
    assert_is_load(fit, p.gunicorn)
    assert [(s.first_line, s.lines) for s in fit.sources[0].skipped] == [(2, 2)]


@pytest.mark.parametrize("wrap", p.ZONED)
def test_a_wrapping_gives_its_time_to_lines_without_one(wrap):
    assert_is_load(read(text_of(lambda _, took, path: f"at=info took={took}s", wrappings=[wrap])))


def test_a_stamp_without_a_year_serves_too():
    fit = read(text_of(lambda _, took, path: f"at=info took={took}s", LOAD, [p.precise_journal]))
    assert np.ptp(fit.applications[0].times) / 1e6 == pytest.approx(LOAD[-1][0] - LOAD[0][0], 1e-3)


SPARSE = [(EPOCH + 40 * n + took, took, path) for n, (_, took, path) in enumerate(LOAD)]


def in_autumn(start, took, path):
    return p.haproxy(start, took, path, ahead=7200 if start < EPOCH + 2400 else 3600)


@pytest.mark.parametrize("wrap", p.ZONED)
def test_a_wrapping_gives_local_times_their_zone(wrap):
    fit = read(text_of(in_autumn, SPARSE, [wrap]))
    assert_is_load(fit, requests=SPARSE)
    assert "zone" not in "".join(fit.warnings)


def test_a_wrapping_added_later_moves_nothing():
    def imported(_, text):
        return p.journal(EPOCH + 3600, text)

    assert_is_load(read(text_of(p.haproxy, SPARSE, [imported])), requests=SPARSE)


def test_a_missing_zone_is_told_where_it_may_mislead():
    def warnings(*contents):
        return "".join(read(*contents).warnings)

    zoned = text_of(p.envoy, SPARSE)
    assert "jumps back" in warnings(text_of(in_autumn, SPARSE))
    assert "differ by 60 minutes" in warnings(
        zoned, text_of(partial(p.haproxy, ahead=3600), SPARSE)
    )
    assert "zone" not in warnings(zoned, text_of(p.haproxy, SPARSE))


@each_program
def test_repeated_lines_count_once(program):
    lines = text_of(program).splitlines(keepends=True)
    whole, wrapped = "".join(lines), text_of(program, wrappings=[p.journal])
    overlap = "".join(lines[:90]), "".join(lines[40:])
    shuffled = "".join(random.Random(1).sample(lines * 3, 360))
    for contents, repeats in [([whole, wrapped], 120), ([shuffled], 240), (overlap, 50)]:
        fit = read(*contents)
        # A line may have a real twin across the edge of the overlap.
        assert skipped(fit) == [("repeated", pytest.approx(repeats, abs=2 * (repeats == 50)))]
        assert len(fit.applications[0].times) + skipped(fit)[0][1] == 120 + repeats


def test_scattered_repeats_are_dropped_unless_they_are_wanted():
    text = text_of(p.haproxy, LOAD + LOAD[::10])
    assert_is_load(read(text))
    assert fitted(*files(text), "--keep-repeats")["requests"] == 132


@pytest.mark.parametrize("rate", [20, 2000, 50_000])
def test_real_twins_are_kept(rate):
    rng = np.random.default_rng(rate)
    seconds = rng.exponential(1 / rate, 200_000).cumsum().astype(int) + EPOCH
    sizes = rng.lognormal(3, 0.5, len(seconds)).astype(int)
    fit = read("time,duration_ms\n" + "".join(map("{},{}\n".format, seconds, sizes)))
    assert (skipped(fit), "repeat" in "".join(fit.warnings)) == ([], False)


def test_lines_too_alike_to_judge_are_kept_and_told():
    fit = read(text_of(p.apache, [(EPOCH + n / 20, 0.05, "/") for n in range(2000)]))
    assert skipped(fit) == []
    assert "1,900 lines repeat" in "".join(fit.warnings)


@pytest.mark.parametrize(
    ("line", "wrap", "advice"),
    [
        (p.combined(EPOCH, "/", 200, "GET"), p.docker, "%D to Apache's"),
        ("192.0.2.1:1 [14/Mar/2026:12:00:00.000] db db/s1 0/0/7 9 -- 1/1", p.rsyslog, "httplog"),
        ("Server started, and waiting", p.journal, "inside its journald wrapping"),
        ("method=GET path=/ wall=4ms", p.cri, "'wall' with --duration"),
        ('{"path": "/", "wall": 4}', p.docker, "'wall' with --duration"),
        (p.envoy(EPOCH, 15, "/", 504), p.cri, "timed out (status 504). Give a log of normal"),
    ],
)
def test_a_refusal_speaks_of_the_log_at_hand(line, wrap, advice):
    result = run(*files(f"{wrap(EPOCH, line)[0]}\n" * 5), "--speed", SPEED)
    assert (result.exit_code, advice in result.stderr) == (1, True), result.stderr


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(p.PROGRAMS),
    st.lists(st.sampled_from(p.WRAPPINGS), max_size=1),
    st.integers(0, 2000),
    st.text('0-.,"[{/ e=\n\\\0', max_size=4),
)
def test_no_damage_causes_a_crash(program, wrappings, position, inserted):
    text = text_of(program, LOAD[:3], wrappings)
    position %= len(text)
    result = run(*files(text[:position] + inserted + text[position + 2 :]), "--speed=2", "--json")
    assert result.exit_code == 1 or json.loads(result.stdout)["requests"] <= 3


def test_no_pattern_repeats_a_group_possessively():
    """Debian 12's Python matches those wrongly, and newer ones would not show it."""
    root = Path(__file__).parents[3]
    sources = [
        path for top in ("controller", "agent", "proto") for path in (root / top).rglob("*.py")
    ]
    construct = re.compile(r"(?<!\\)\)(?:[*+?]|\{[\d,]+\}+)\+")
    assert sources
    assert [path for path in sources if construct.search(path.read_text())] == []
