"""One request as each program logs it, and one line as each collector wraps it."""

import json

from tests.fitting.samples import at

AGENT = "Mozilla/5.0 (X11; Linux x86_64)"


def iso(seconds):
    return f"{at(seconds):%Y-%m-%dT%H:%M:%S.%f}Z"


def combined(stamp, path, status, method):
    date = f"{at(stamp):%d/%b/%Y:%H:%M:%S %z}"
    return f'192.0.2.1 - - [{date}] "{method} {path} HTTP/1.1" {status} 612 "-" "{AGENT}"'


def nginx(start, took, path, status=200, method="GET", upstream=None):
    end, upstream = start + took, upstream or f"{took:.3f}"
    return f"{combined(end, path, status, method)} rt={took:.3f} urt={upstream} {end:.3f}"


def nginx_status_first(start, took, path, status=200, method="GET"):
    return f'{start + took:.3f} {status} "{method} {path} HTTP/1.1" 499 {took:.3f}'


def nginx_json(start, took, path, status=200, method="GET", upstream=None):
    record = {"time": iso(start + took), "request": f"{method} {path} HTTP/1.1"}
    record |= {"status": str(status), "request_time": took}
    return json.dumps(record | {"upstream_response_time": upstream or f"{took:.3f}"})


def ingress_nginx(start, took, path, status=200, method="GET", upstream=None):
    def each(value):
        return value if upstream is None else f"{value}, {value}"

    return (
        f"{combined(start + took, path, status, method)} 431 {took:.3f} [shop-80] [] "
        f"{each('192.0.2.2:80')} {each(612)} {upstream or f'{took:.3f}'} {each(status)} 5f3a"
    )


def apache(start, took, path, status=200, method="GET"):
    return f"example.org:443 {combined(start, path, status, method)} {round(took * 1e6)}us"


def gunicorn(start, took, path, status=200, method="GET"):
    return f"{combined(start + took, path, status, method)} {took:.6f}"


def haproxy(start, took, path, status=200, method="GET", state="--NI", ahead=0):
    ms, date = round(took * 1000), f"{at(start + ahead):%d/%b/%Y:%H:%M:%S.%f}"[:-3]
    return (
        f"2001:db8::1:4102 [{date}] web~ pool/s1 0/0/1/{ms}/{ms + 1} {status} 612 - - {state} "
        f'9/9/4/2/0 0/0 "{method} {path} HTTP/1.1"'
    )


def haproxy_clf(start, took, path, status=200, method="GET"):
    ms = round(took * 1000)
    return (
        f'192.0.2.1 - - [{at(start):%d/%b/%Y:%H:%M:%S %z}] "{method} {path} HTTP/1.1" {status} 612 '
        f'"" "" 4102 123 "web" "pool" "s1" 0 0 1 {ms} {ms + 1} ---- 1 1 0 0 0 0 0 "" ""'
    )


def envoy(start, took, path, status=200, method="GET", flags="-", details=""):
    return (
        f'[{iso(start)[:-4]}Z] "{method} {path} HTTP/2" {status} {flags} {details}0 612 '
        f'{round(took * 1000)} - "192.0.2.1" "{AGENT}" "5f3a" "example.org" "192.0.2.2:80"'
    )


def istio(*request, **outcome):
    return envoy(*request, **outcome, details='via_upstream - "-" ') + " inbound|80|| - default"


def envoy_json(start, took, path, status=200, method="GET", flags="-"):
    record = {"start_time": iso(start), "method": method, "path": path, "response_code": status}
    return json.dumps(record | {"response_flags": flags, "duration": round(took * 1000)})


def traefik(start, took, path, status=200, method="GET"):
    line = combined(start, path, status, method).replace("X11", '"X11"')
    return f'{line} 7 "api@docker" "http://192.0.2.2:80" {round(took * 1000)}ms'


def traefik_json(start, took, path, status=200, method="GET"):
    record = {"DownstreamStatus": status, "Duration": round(took * 1e9), "RequestMethod": method}
    record |= {"RequestPath": path, "StartUTC": iso(start).rstrip("Z").rstrip("0") + "0Z"}
    return json.dumps(record | {"level": "info", "msg": "", "time": iso(start + took)[:19] + "Z"})


def _caddy_fields(took, path, status, method):
    return {"request": {"method": method, "uri": path}, "duration": took, "status": status}


def caddy(start, took, path, status=200, method="GET", logger="http.log.access.log0"):
    record = {"level": "info", "ts": start + took, "logger": logger}
    return json.dumps(record | _caddy_fields(took, path, status, method))


def caddy_console(start, took, path, status=200, method="GET"):
    return (
        f"{at(start + took):%Y/%m/%d %H:%M:%S.%f}\t\x1b[34mINFO\x1b[0m\thttp.log.access\t"
        f"handled request\t{json.dumps(_caddy_fields(took, path, status, method))}"
    )


def alb(start, took, path, status=200, method="GET"):
    timers = "-1 -1 -1" if took < 0 else f"0.001 {took:.3f} 0.000"
    return (
        f"h2 {iso(start + abs(took))} app/lb/5f3a 192.0.2.1:4102 192.0.2.2:80 {timers} {status} "
        f'{status} 431 612 "{method} https://example.org:443{path} HTTP/2.0" "{AGENT}" AES TLSv1.2 '
        f'arn:x "Root=1-5f3a" "example.org" "arn:y" 0 {iso(start)} "forward" "-" "-"'
    )


def logfmt(start, took, path, status=200, method="GET"):
    note = ' note="a \\"b\\" status=504 duration=9s"' if "img" in path else ""
    return (
        f'ts={iso(start + took)} level=info{note} method={method} path="{path}" status={status} '
        f"duration={took * 1000:g}ms"
    )


def logger_json(start, took, path, status=200, method="GET"):
    record = {"level": "info", "time": iso(start + took), "path": path, "latency_ms": took * 1000}
    return json.dumps(record | {"http": {"method": method, "status_code": status}})


WHOLE_SECONDS = [ingress_nginx, apache, gunicorn, haproxy_clf, traefik]
PROGRAMS = [
    *(nginx, nginx_json, haproxy, envoy, istio, envoy_json, traefik_json, caddy, caddy_console),
    *(nginx_status_first, alb, logfmt, logger_json, *WHOLE_SECONDS),
]


# A wrapping gives the lines that stand for one line, which was written at `when`.


def _fragments(text, size):
    return [(text[n : n + size], n + size >= len(text)) for n in range(0, len(text), size)]


def docker(when, text, size=10**6):
    return [
        json.dumps({"log": part + "\n" * last, "stream": "stdout", "time": iso(when)})
        for part, last in _fragments(text, size)
    ]


def docker_in_parts(when, text):
    return docker(when, text, 90)


def cri(when, text, size=10**6):
    return [f"{iso(when)} stdout {'PF'[last]} {part}" for part, last in _fragments(text, size)]


def cri_in_parts(when, text):
    return cri(when, text, 90)


def journal(when, text, **fields):
    return [json.dumps({"__REALTIME_TIMESTAMP": str(round(when * 1e6)), "MESSAGE": text} | fields)]


def journal_bytes(when, text):
    return journal(when, list(text.encode()))


def journal_in_parts(when, text):
    return [
        journal(when, part, **({} if last else {"CONTAINER_PARTIAL_MESSAGE": "true"}))[0]
        for part, last in _fragments(text, 90)
    ]


def _prefix(name, spelling):
    def wrap(when, text):
        return [spelling.format(at(when), when) + text]

    wrap.__name__ = name
    return wrap


rsyslog = _prefix("rsyslog", "{0:%Y-%m-%dT%H:%M:%S.%f}+00:00 lb web[8]: ")
ZONED = [
    *(
        docker,
        docker_in_parts,
        cri,
        cri_in_parts,
        journal,
        journal_bytes,
        journal_in_parts,
        rsyslog,
    ),
    _prefix("rfc5424", '<134>1 {0:%Y-%m-%dT%H:%M:%S.%f}Z lb web 8 - [a@1 b="c\\]"] '),
    _prefix("short_iso", "{0:%Y-%m-%dT%H:%M:%S.%f%z} lb web[8]: "),
    _prefix("varying_pid", "{0:%Y-%m-%dT%H:%M:%S.%f}Z lb web[{0.microsecond}]: "),
    _prefix("short_unix", "{1:.6f} lb web[8]: "),
    _prefix("kubectl", "[pod/web-1/web] {0:%Y-%m-%dT%H:%M:%S.%f}123Z "),
]
precise_journal = _prefix("short_precise", "{0:%b %d %H:%M:%S.%f} lb web[8]: ")
WRAPPINGS = [
    *ZONED,
    precise_journal,
    _prefix("rfc3164", "<134>{0:%b %e %H:%M:%S} web[8]: "),
    _prefix("short_full", "{0:%a %Y-%m-%d %H:%M:%S} CET lb web[8]: "),
    _prefix("short_monotonic", "[  812.000123] lb web[8]: "),
    _prefix("compose", "web-1  | "),
]
