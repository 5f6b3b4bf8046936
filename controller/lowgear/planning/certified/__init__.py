"""The default planner, which has the simulator in the loop. Start reading at planner.py.

Its stages, each of which uses only those after it in this list:

- certification/  tests the final speeds on new random numbers, and writes the policy.
- search/         chooses the shares, on a surrogate model that simulation corrects.
- tuning/         finds the cheapest speeds for fixed shares, by simulation.
- sampling/       simulates servers under fixed shares, and estimates their late shares.
"""
