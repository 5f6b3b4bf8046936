"""From a fleet to its gears. Each file uses only those after it in this list:

- planner.py    puts the gears together, and says where the fleet is too small.
- capacity.py   finds and certifies how much load one setting holds.
- setting.py    some hosts at some speeds, with their weights or shares.
- candidates.py which hosts wake in which order, and which speeds and mixes are worth a gear.
"""
