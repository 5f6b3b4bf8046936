"""Logs that were once misread or refused. Most hold 20 requests a second of 0.05 s."""

import json

import pytest

from tests.builders import FIXTURES
from tests.fitting.samples import run

FOLDER = FIXTURES / "logs"


def fit(arguments):
    words = [FOLDER / f"{w}.xz" if ".log" in w or ".jsonl" in w else w for w in arguments.split()]
    return run(*words, "--speed=1GHz", "--json")


@pytest.mark.parametrize(
    ("arguments", "rate", "work", "skipped"),
    [
        ("nginx-accel-redirect.log --duration upstream_response_time", 20, 0.051, []),
        ("nginx-retry-dash.log --duration upstream_header_time", 20, 0.05, []),
        ("nginx-websocket.log", 20, 0.05, [("tunnel", 1)]),
        ("nginx-timeouts.log", 20, 0.05, [("unfinished", 1), ("unfinished", 1)]),
        ("gunicorn-request-time-us.log --duration-unit us", 20, 0.05, []),
        ("haproxy-twice.log", 20, 0.05, [("repeated", 150)]),
        ("haproxy-autumn.log", 0.04, 0.05, []),
        ("two-zones-haproxy.log two-zones-nginx.log", 0.04, 0.05, []),
        ("ingress-nginx-docker.log", 20, 0.05, []),
        ("nginx-json-cri.log", 20, 0.05, []),
        ("haproxy-journal.jsonl", 20, 0.05, []),
        ("ingress-nginx.log --duration upstream_response_time", 20, 0.05, []),
        ("envoy-default.log", 20, 0.05, []),
        ("aws-alb.log", 20, 0.05, []),
        ("traefik-clf.log", 20, 0.05, []),
        ("gunicorn-seconds.log", 20, 0.05, []),
        ("apache-us.log --duration-unit us", 20, 0.05, []),
        ("logfmt.log", 20, 0.05, []),
    ],
)
def test_the_right_rate_and_work(arguments, rate, work, skipped):
    result = json.loads(fit(arguments).stdout)
    assert result["traffic"]["app"]["rate"] == pytest.approx(rate, rel=0.03)
    assert result["traffic"]["app"]["mean_work"] == pytest.approx(work, rel=0.005)
    assert [(s["kind"], s["lines"]) for log in result["logs"] for s in log["skipped"]] == skipped
    assert not any("zone" in warning or "were kept" in warning for warning in result["warnings"])


@pytest.mark.parametrize("options", ["", "--duration-unit s"])
def test_caddy_keeps_its_bursts(options):
    result = json.loads(fit(f"caddy-bursts.jsonl {options}").stdout)
    assert result["traffic"]["app"]["arrival_scv"] == pytest.approx(23.1, abs=0.05)
    assert "trace" in result["applications"][0]


@pytest.mark.parametrize("name", ["gunicorn-request-time-us.log", "apache-us.log"])
def test_a_whole_number_needs_its_unit(name):
    result = fit(name)
    assert result.exit_code == 1
    assert "--duration-unit us" in result.stderr
