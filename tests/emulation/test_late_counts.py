from lowgear.emulation.late_counts import LateCounts
from lowgear.emulation.load import Request, Response
from lowgear.fleet.model import Fleet, Objective
from tests.builders import application, fixed, server

FLEET = Fleet(
    (
        application(fixed(1), fixed(1), "strict", Objective(1, 0.01)),
        application(fixed(1), fixed(1), "plain"),
    ),
    (server("own", slo=Objective(5, 0.05)), server("bare")),
)


def counts_of(name, latency, served_by, failure=""):
    counts = LateCounts(FLEET)
    counts.record(Response(Request(0, 0.0, 1.0, name), latency, served_by, failure))
    return counts


def test_each_is_judged_by_its_own_objective():
    counts = counts_of("strict", 2, "own")
    assert counts.applications["strict"].late == 1
    assert counts.servers["own"].late == counts.total.late == 0


def test_one_without_an_objective_is_judged_by_the_others():
    assert counts_of("strict", 2, "bare").servers["bare"].late == 1
    assert counts_of("plain", 5, "own").applications["plain"].late == 1
    assert counts_of("plain", 4, "own").applications["plain"].late == 0


def test_a_failed_request_is_late():
    counts = counts_of("plain", 0, None, "connection refused")
    assert (counts.total.failed, counts.total.violation, counts.total.mean_response) == (1, 1, None)
    assert counts.failures == {"connection refused": 1}
