"""Setting CPU speeds through cpufreq, and putting back what was there. Start at `processor`.

- What the host can do: `policy`, `capabilities`, `delay`, `other_tuners`.
- Writing to it, and undoing that: `setters`, `files`, `originals`.
- When to switch: `speed_control`, with `switch_budget`, `timer`, `batching` and `usage`.
"""
