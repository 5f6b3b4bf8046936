"""Follows the load on the live fleet. Start at shifter.py.

- shifter.py   the loop: look, decide, shift, and keep what was learnt.
- sampling.py  what the agents' reports say of the load.
- driving.py   the rule's latest decisions, and the shift that they call for.
- choice.py    which hosts serve, stand by, sleep and wake.
- sleeper.py   moves each host's record on, and asks hosts to sleep.
- waking.py    powers hosts on, and checks that they are ready.
- watching.py  the hosts as they would be, where gears are only watched.
- writes.py    gives up on a write that hangs.
- commands.py  `lowgear wake` and `lowgear test-sleep`.
- accounts.py  what the fleet has used, by the model in ledger.py.
"""
