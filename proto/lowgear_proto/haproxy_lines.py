"""The lines by which HAProxy counts late requests. `probe` prints them, and `emulate` uses them.

The agent's balancer/routers/haproxy/late_counts.py describes the table, and reads it.
"""

from __future__ import annotations

TABLE = "lowgear"
TABLE_LINES = (
    f"backend {TABLE}",
    "    stick-table type string len 256 size 100k store http_req_cnt,gpt0,gpc0,gpc1",
)


def counting_lines(tracker: int) -> list[str]:
    """For each backend. `tracker` is one of HAProxy's three sticky counters that is free there."""
    is_late = "sub(txn.lowgear_took) le 0"
    return [
        "http-request set-var(txn.lowgear_began) date(0,us)",
        "http-response set-var(txn.lowgear_took) date(0,us),sub(txn.lowgear_began)",
        "http-response set-var(txn.lowgear_server) srv_name",
        f"http-response track-sc{tracker} be_name,concat(/,txn.lowgear_server) table {TABLE}",
        f"http-response sc-inc-gpc0({tracker}) if {{ sc{tracker}_get_gpt0,{is_late} }}",
        f"http-response sc-inc-gpc1({tracker}) if {{ be_name,table_gpt0({TABLE}),{is_late} }}",
    ]
