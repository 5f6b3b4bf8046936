"""From a fleet to a policy. planner.py is the way in, and each method has a package.

The files here are what methods share: the fleet as arrays (groups, objectives), proofs that no
plan exists (feasibility), the statistical test behind a certificate (acceptance), and what a plan
is measured against (baselines, floor, comparison).
"""
