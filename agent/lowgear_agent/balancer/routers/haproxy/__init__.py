"""The router that sets weights in a running HAProxy. It never edits or reloads its configuration.

router        what the balancer's role calls
probe         what `lowgear-agent probe` says of a configuration
runtime_api   the socket
snapshot      what HAProxy says of itself at one moment
config_file   the few facts that only its files hold
names         the fleet's names in HAProxy
weights       which routes it can follow, and by which weights
health        its checks, as the balancer's
knock         a second opinion on a server that may have slept
present       the requests that each server has
late_counts   the lines that count late requests, and their counters
old_processes what is still open in those that a reload has replaced
originals     the weights to restore
"""
