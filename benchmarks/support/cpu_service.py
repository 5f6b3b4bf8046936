"""A WSGI service that burns as many microseconds of CPU time as its query string says."""

import time

from lowgear_agent.client import WsgiMiddleware


def burn(environ, start_response):
    began = time.thread_time()
    until = began + int(environ["QUERY_STRING"]) / 1e6
    while (now := time.thread_time()) < until:
        sum(range(200))
    start_response("200 OK", [("Content-Length", "2"), ("X-Cpu", f"{now - began:.6f}")])
    return [b"ok"]


app = WsgiMiddleware(burn)
