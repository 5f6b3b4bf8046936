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


def tally_of(name, latency, served_by, failure=""):
    tally = LateCounts(FLEET)
    tally.record(Response(Request(0, 0.0, 1.0, name), latency, served_by, failure))
    return tally


def test_each_is_judged_by_its_own_objective():
    tally = tally_of("strict", 2, "own")
    assert tally.applications["strict"].late == 1
    assert tally.servers["own"].late == tally.total.late == 0


def test_one_without_an_objective_is_judged_by_the_others():
    assert tally_of("strict", 2, "bare").servers["bare"].late == 1
    assert tally_of("plain", 5, "own").applications["plain"].late == 1
    assert tally_of("plain", 4, "own").applications["plain"].late == 0


def test_a_failed_request_is_late():
    tally = tally_of("plain", 0, None, "connection refused")
    assert (tally.total.failed, tally.total.violation, tally.total.mean_response) == (1, 1, None)
    assert tally.failures == {"connection refused": 1}
