"""`lowgear emulate`: the real controller and agents on loopback, with emulated hosts.

`launch` starts the real programs, and `haproxy` if asked, in a `sandbox`, at the ports and paths of
a `topology`. `run` then pushes a policy and drives the `testbed`, which holds all that is emulated:
the hosts, the load and the clock. `day_run` does so with gears, on a compressed `day`.
"""
