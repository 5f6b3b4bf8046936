"""Exact simulation of processor-sharing servers: a whole fleet, or one server alone.

`traffic` makes requests, `balancing` sends them to servers, and `servers` works through them.
The rest runs those parts, and turns their counts into estimates. Nothing here chooses a policy.
"""
