"""The loopback router under least requests, with real connections."""

import asyncio
import random
import socket
from fractions import Fraction

import pytest

from lowgear_agent.balancer.options import RouterSettings, make_balancer
from lowgear_agent.errors import Rejected
from tests.agent.balancer.testbed import Bed, Loopback, ask, assignment, route
from tests.waiting import until


@pytest.fixture
def bed(tmp_path):
    with Bed(Loopback(), RouterSettings("loopback"), tmp_path) as bed:
        yield bed


def hold(bed, listener):
    client = bed.connect(listener)
    return ask(client), client


def finish(client):
    """The router has seen the end by the time that it passes on the server's close."""
    client.shutdown(socket.SHUT_WR)
    assert client.recv(1) == b""


def test_every_pick_follows_the_rule(bed):
    listener, (a, b, c, d) = bed.listener(), bed.servers("abcd")
    weights, rng = {"a": 1, "b": 2, "c": 6}, random.Random(1)
    bed.balancer().apply(route(listener, {a: 0, b: 0.3, c: 0.7, d: 0}, weights=weights))
    held, longest_ago_first = [], list(weights)
    for _ in range(150):
        while held and rng.random() < 0.47:
            finish(held.pop(rng.randrange(len(held)))[1])
        counts = {name: sum(name == server for server, _ in held) for name in longest_ago_first}
        idle = [name for name, count in counts.items() if not count]
        due = idle[0] if idle else min(counts, key=lambda s: Fraction(counts[s] + 1, weights[s]))
        held.append(hold(bed, listener))
        assert held[-1][0] == due
        longest_ago_first.remove(due)
        longest_ago_first.append(due)


def test_requests_from_before_a_change_count_but_not_those_of_another_application(bed):
    web, api, (a, b), balancer = bed.listener(), bed.listener(), bed.servers("ab"), bed.balancer()
    other = route(api, {b: 1}, application="api")
    balancer.apply(route(web, {a: 1, b: 0}), other)
    assert [hold(bed, where)[0] for where in (web, web, api, api, api)] == list("aabbb")
    balancer.apply(route(web, {a: 0.5, b: 0.5}, weights={"a": 1, "b": 1}), other)
    assert [hold(bed, web)[0] for _ in range(4)] == list("bbab")


@pytest.mark.parametrize(("dead", "left"), [("a", "bbbb"), ("ab", "cdcd")])
def test_the_dead_are_left_out_and_a_weight_comes_before_a_standby(bed, dead, left):
    listener, servers, balancer = bed.listener(), bed.servers("abcd"), bed.balancer()
    for server in servers[: len(dead)]:
        server.stop()
    shares = dict(zip(servers, [1, 0, 0, 0], strict=True))
    balancer.apply(route(listener, shares, weights={"a": 9, "b": 1}))
    until(lambda: balancer.dead() == set(dead))
    assert "".join(hold(bed, listener)[0] for _ in left) == left
    assert balancer.warns_of("its standbys serve it") == (dead == "ab")


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize("router", ["nftables", "ipvs"])
def test_a_kernel_router_neither_offers_nor_takes_it(bed, router, dry_run):
    role = make_balancer(RouterSettings(router), state_dir=bed.state_dir, dry_run=dry_run)
    assert role.features == ["probe", "drain"]
    weighted = route(bed.listener(), {bed.servers("a")[0]: 1}, weights={"a": 1})
    with pytest.raises(Rejected, match="cannot count requests"):
        asyncio.run(role.apply(assignment(weighted)))
