import numpy as np

from lowgear.simulation.statistics import Shares


def test_a_share_that_was_raised_to_all_has_a_finite_dispersion():
    """The worst order of ties can make it 1, though the batches differ."""
    raised = Shares(np.ones(1), np.array([0.1]), np.array([5000.0]), np.array([32]))
    assert np.isfinite(raised.dispersion).all() and raised.upper(0.95) == 1
