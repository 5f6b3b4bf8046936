"""The agent's role on a server: follow a speed assignment, and guard against overload.

`role` joins the parts. `plan` checks an assignment, `activity` finds out when the server is busy,
`meter` measures its work, and `guard` compares that with the plan. `durations` hears how long
requests took, and `late_tally` counts the late ones.
"""
