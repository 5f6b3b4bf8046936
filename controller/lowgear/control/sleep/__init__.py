"""When one host counts as asleep, waking or ready, and what keeps it awake. No I/O."""
