"""The agent that sets CPU speeds on a host, or routes connections on a load balancer.

`cli` starts the `daemon`, which drives one role: `server` or `balancer`. `host` reads and writes
this machine's sysfs. `client` runs inside the service, and imports nothing else from here.
"""
