"""Logs whose lines are not all alike, or not all requests."""

import json

import pytest

from tests.fitting import programs as p
from tests.fitting.logs.test_logs import LOAD, assert_is_load, read, skipped, text_of
from tests.fitting.samples import EPOCH


def as_logfmt(record):
    return " ".join(f"{key}={value}" for key, value in record.items())


def warned(fit, words):
    return any(words in text for text in fit.warnings)


@pytest.mark.parametrize("spell", [json.dumps, as_logfmt])
@pytest.mark.parametrize("key", ["duration_ms", "cpu_ms"])
def test_timed_events_among_requests_are_no_requests(spell, key):
    def program(start, took, path):
        query = {"time": p.iso(start), "level": "debug", "msg": "query", key: 1}
        request = {"time": p.iso(start + took), "level": "info", "method": "GET", "status": 200}
        return f"{spell(query)}\n{spell(request | {'duration_ms': took * 1000})}"

    fit = read(text_of(program))
    assert_is_load(fit)
    assert skipped(fit) == [("unreadable", len(LOAD))]


def test_jobs_count_though_only_some_have_a_status():
    def program(start, took, path):
        job = {"start": start, "duration_s": took}
        return json.dumps(job | ({"status": "retried"} if "img" in path else {}))

    assert_is_load(read(text_of(program)))


def test_a_request_that_nginx_and_gunicorn_both_log_counts_once():
    def program(start, took, path):
        proxy = f"{p.combined(start + took, path, 200, 'GET')} {took + 0.001:.3f}"
        return f"nginx-1  | {proxy}\nweb-1    | {p.gunicorn(start, took, path)}"

    assert_is_load(read(text_of(program)), p.gunicorn)


@pytest.mark.parametrize("program", [p.nginx, p.ingress_nginx, p.apache, p.gunicorn])
@pytest.mark.parametrize("client", ["192.0.2.9, 192.0.2.1 - -", "192.0.2.1 - Jo van Doe"])
def test_some_clients_have_a_list_of_addresses_or_a_name_with_spaces(program, client):
    def varied(start, took, path):
        line = program(start, took, path)
        return line.replace("192.0.2.1 - -", client) if "img" in path else line

    assert_is_load(read(text_of(varied)), program)


def test_many_unread_lines_are_said_to_lower_the_rates():
    other = [p.envoy(*request) for request in LOAD[:30]]
    assert warned(read(text_of(p.haproxy, before=other)), "the rates are too low")
    assert not warned(read(text_of(p.haproxy, before=other[:1])), "the rates are too low")


@pytest.mark.parametrize("program", [p.nginx, p.haproxy, p.caddy, p.logfmt])
@pytest.mark.parametrize("wrapping", [p.journal, p.rsyslog])
@pytest.mark.parametrize(
    "notice",
    [
        "Suppressed 4000 messages from web.service",
        "imjournal: 4000 messages lost due to rate-limiting",
        "last message repeated 4000 times",
    ],
)
def test_lines_that_the_logger_dropped_are_pointed_out(program, wrapping, notice):
    fit = read(text_of(program, wrappings=[wrapping], before=[notice]))
    assert warned(fit, "the rates are too low")


def test_a_request_time_that_may_be_in_milliseconds_is_pointed_out():
    def log(scale):
        return "".join(f"time={EPOCH + n} request_time={0.0521 * scale:.3f}\n" for n in range(9))

    assert warned(read(log(1000)), "--duration-unit ms")
    assert not warned(read(log(1)), "--duration-unit ms")
    slow = [(start, took + 5, path) for start, took, path in LOAD]
    assert not warned(read(text_of(p.nginx, slow)), "--duration-unit ms")


def test_composes_colours_come_off():
    def coloured(_when, text):
        return [f"\x1b[36mweb-1  | \x1b[0m{text}", "\x1b[33;1mdb_1  |\x1b[0m ready"]

    assert_is_load(read(text_of(p.envoy, wrappings=[coloured])))
