"""Putting this host to sleep. The promise to the controller is in daemon/sleeper.py.

methods    suspend, power off, or run the operator's command
interlock  what keeps a test from doing so to the machine that it runs on
holds      who or what needs the host awake
logind     systemd's login manager
"""
