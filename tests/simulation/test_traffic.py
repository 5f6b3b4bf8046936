"""The request streams against the distributions that they stand for."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.support import reference
from lowgear.fleet.model import Application, Trace
from lowgear.simulation.traffic.sources import generator, sampler
from lowgear.simulation.traffic.thinning import Feed, thinned_source
from tests.builders import application, exponential, fixed, gamma, lognormal

GAPS = [exponential(2), fixed(2), gamma(2, 3), lognormal(2, 0.3), lognormal(2, 8)]


@pytest.mark.parametrize("scv", [0.01, 2, 50])
def test_lognormal_numbers_have_the_stated_mean_and_scv(scv):
    exact = stats.lognorm(np.sqrt(np.log1p(scv)), scale=3 / np.sqrt(1 + scv))
    assert exact.stats() == pytest.approx((3, 9 * scv))
    drawn = sampler(lognormal(3, scv), generator((5,)))(100_000)
    assert stats.kstest(drawn, exact.cdf).pvalue > 1e-3


@pytest.mark.parametrize("gaps", GAPS, ids=lambda gaps: f"{gaps.kind}-{gaps.scv}")
@pytest.mark.parametrize("share", [0.6, 0.03])
def test_a_thinned_stream_has_the_gaps_of_really_thinning(gaps, share):
    rng, size = np.random.default_rng(1), int(40_000 / share)
    kept = np.cumsum(reference.draw(gaps, rng, size))[rng.random(size) < share]
    times, _ = thinned_source(Feed(application(gaps, fixed(1)), share), (1,)).until(2.0 * size)
    assert stats.ks_2samp(np.diff(kept), np.diff(times)).pvalue > 1e-3


@pytest.mark.parametrize("balancers", [1, 3])
def test_a_sequenced_stream_has_the_gaps_of_balancers_that_count_on_their_own(balancers):
    sequence, rng = np.array([1, 0, 0, 1, 0, 0, 0]), np.random.default_rng(2)
    handler = rng.integers(balancers, size=200_000)
    ours = np.zeros(len(handler), bool)
    for balancer in range(balancers):
        own = np.flatnonzero(handler == balancer)
        ours[own] = sequence[np.arange(len(own)) % 7]
    feed = Feed(application(fixed(1), fixed(1)), 2 / 7, np.array([3, 4]), balancers)
    times, _ = thinned_source(feed, (2,)).until(200_000.0)
    assert stats.ks_2samp(np.diff(np.flatnonzero(ours)), np.diff(times)).pvalue > 1e-3


@given(
    traffic=st.sampled_from(
        [application(gaps, lognormal(1, 1)).traffic for gaps in GAPS]
        + [Trace(np.array([0.0, 1.0, 1.0, 6.5]), np.arange(4.0), 7.0)]
    ),
    share=st.sampled_from([1.0, 0.5, 0.05]),
    cuts=st.lists(st.floats(0, 500), max_size=6).map(sorted),
)
def test_a_stream_is_the_same_however_it_is_cut(traffic, share, cuts):
    feed = Feed(Application("web", traffic), share)
    whole = thinned_source(feed, (3,)).until(500.0)
    source = thinned_source(feed, (3,))
    parts = [source.until(time) for time in [*cuts, 500.0]]
    for column in range(2):
        assert np.concatenate([part[column] for part in parts]) == pytest.approx(whole[column])
    assert all(a <= b for a, b in pairwise(whole[0]))


def test_a_trace_is_replayed_in_its_own_order_round_and_round():
    trace = Trace(np.array([0.5, 2.0]), np.array([7.0, 9.0]), 3.0)
    times, works = thinned_source(Feed(Application("web", trace), 1.0), (0,)).until(7.0)
    assert times.tolist() == [0.5, 2.0, 3.5, 5.0, 6.5]
    assert works.tolist() == [7, 9, 7, 9, 7]
