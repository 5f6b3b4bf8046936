"""This machine's CPUs and energy counters, through sysfs.

Nothing here knows of the controller. `probe` and `measure` do the work of those commands.
"""
