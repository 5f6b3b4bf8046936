"""The checks of (M2), with the solver that needs a system library."""

from tests.planning.m2 import test_m2


class TestIpopt(test_m2.TestSolver):
    solver = "ipopt"
