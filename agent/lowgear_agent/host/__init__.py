"""This machine's CPUs and energy counters, through sysfs. `probe` and `measure` report on them."""
