"""All that the controller and the agent share, since neither may import the other.

That is the gRPC protocol (`v1`), addresses, TLS and channel settings, and the set-up of a daemon's
log and file limit. It is installed on every server, so it must not need NumPy or its like.
"""
