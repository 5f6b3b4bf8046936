"""The formats of logs. To add one, write a `recognise` function in a new file, and list it here."""

from lowgear.fitting.logs.formats import (
    alb,
    apache,
    caddy,
    csv_table,
    envoy,
    gunicorn,
    haproxy,
    ingress_nginx,
    json_lines,
    logfmt,
    nginx,
    traefik,
)
from lowgear.fitting.logs.log import Format

# Where two read the same lines, the first is taken, so the general ones come last.
FORMATS: tuple[Format, ...] = (
    haproxy.recognise,
    alb.recognise,
    envoy.recognise,
    traefik.recognise,
    caddy.recognise,
    ingress_nginx.recognise,
    gunicorn.recognise,
    nginx.recognise,
    apache.recognise,
    json_lines.recognise,
    logfmt.recognise,
    csv_table.recognise,
)
