"""The certified planner for least requests, where servers affect one another. Start at planner.py.

Its files, each of which uses only those after it in this list:

- proof.py      tunes the best design finely, and tests it on new random numbers.
- search.py     finds that design: proposals from the surrogate, then moves judged by simulation.
- tuning.py     finds the least speeds for given servers and weights.
- moves.py      the small changes to a design that are worth a try.
- sampling.py   simulates a design, and decides for how long.
- reading.py    what a run showed.
- pool_load.py  how full each application's servers are.
- design.py     what is chosen, and the weights and ladders that it comes to.
"""
