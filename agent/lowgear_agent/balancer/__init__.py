"""The agent's role on a load balancer: check the back ends, and give a router their weights.

What holds for every router belongs here, and what is particular to one in `routers`.
"""
