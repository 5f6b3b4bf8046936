"""What every router must do. tests/kernel runs the same class on nftables and IPVS."""

from collections import Counter

import pytest

from lowgear_agent.balancer.options import RouterSettings
from lowgear_agent.balancer.sockets import reset
from lowgear_agent.errors import Rejected
from tests.agent.balancer.randomness import SIGNIFICANCE, independence_p_value, split_p_value
from tests.agent.balancer.testbed import Bed, Loopback, ask, route
from tests.waiting import until

HOSTILE = [
    'x" } flush ruleset #',
    "x\n}\nflush ruleset\n",
    '"}},{"flush":{"ruleset":null}},{"add":{"table":{"name":"x',
    "$(reboot); `id` \\ @set *\x00é" + "long" * 100,
]


class RouterBehaviour:
    samples = 4000
    seconds_to_notice = 3

    def test_picks_follow_the_shares_are_independent_and_are_counted(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        a, b, c, standby = bed.servers("abcs")
        balancer.apply(route(listener, {a: 0.5, standby: 0, b: 0.3, c: 0.2}))
        picks = bed.picks(listener, self.samples)
        assert split_p_value(picks, {"a": 0.5, "b": 0.3, "c": 0.2}) > SIGNIFICANCE
        assert independence_p_value(picks) > SIGNIFICANCE
        assert balancer.connections() == {**Counter(picks), "s": 0}

    def test_tcp_and_udp_over_ipv4_and_ipv6_keep_to_their_back_end(self, bed):
        routes = {}
        for kind in [(4, "tcp"), (4, "udp"), (6, "tcp"), (6, "udp")]:
            servers = bed.servers([f"a{kind}", f"b{kind}"], *kind)
            listener = bed.listener(*kind)
            routes[listener] = route(listener, dict.fromkeys(servers, 0.5), application=str(kind))
        bed.balancer().apply(*routes.values())
        for listener, planned in routes.items():
            flows = [bed.connect(listener) for _ in range(24)]
            first = [ask(flow) for flow in flows]
            assert set(first) == {backend.server for backend in planned.backends}
            assert [ask(flow) for flow in flows] == first

    def test_a_host_that_sleeps_keeps_its_count_and_returns_only_once_it_is_up(self, bed, caplog):
        listener, balancer = bed.listener(), bed.balancer()
        a, b = bed.servers("ab")
        both = route(listener, {a: 0.5, b: 0.5}, sequence="ab")
        balancer.apply(both)
        bed.picks(listener, 6)
        balancer.apply(route(listener, {a: 1}, drained=[b]))
        b.stop()
        assert not (balancer.dead() or balancer.warns_of("'b'") or "is down" in caplog.text)
        balancer.apply(both)
        assert set(bed.picks(listener, 6)) == {"a"}
        assert balancer.connections() == {"a": 9, "b": 3}
        b.start()
        until(lambda: not balancer.dead())
        assert set(bed.picks(listener, 2)) == {"a", "b"}

    def test_connections_follow_the_planned_sequence(self, bed):
        listener, other, balancer = bed.listener(), bed.listener(), bed.balancer()
        a, b, c = bed.servers("abc")
        sequence = "abacabaabcabacaabbac" * 14 + "cba"  # more entries than fit in one byte
        smooth = route(listener, {a: 0.5, b: 0.3, c: 0.2}, sequence=sequence)
        balancer.apply(smooth)
        picks = bed.picks(listener, 7)
        balancer.apply(smooth, route(other, {a: 1}, application="other"))
        picks += bed.picks(listener, len(sequence))
        assert "".join(picks) == sequence + sequence[:7]

    def test_200_swaps_under_load_fail_no_connection(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        first, a, b, c = bed.servers("fabc")
        balancer.apply(route(listener, {first: 1}))
        established = bed.connect(listener)
        assert ask(established) == "f"
        policies = [
            route(listener, {a: 0.7, b: 0.3, c: 0}),
            route(listener, {b: 0.5, c: 0.5}, sequence="bc"),
            route(listener, {c: 0.4, a: 0.6}),
        ]
        with bed.load(listener) as outcomes:
            for swap in range(200):
                balancer.apply(policies[swap % 3])
                if len(outcomes) < swap:  # keep the load up with a router that swaps at once
                    until(lambda least=swap + 50: len(outcomes) >= least)
        assert set(outcomes) - {"f"} == {"a", "b", "c"}
        assert ask(established) == "f"
        assert bed.picks(listener, 4) in (list("bcbc"), list("cbcb"))

    def test_a_connection_outlives_its_route(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        (a,) = bed.servers("a")
        balancer.apply(route(listener, {a: 1}))
        established = bed.connect(listener)
        assert ask(established) == "a"
        balancer.apply()
        with pytest.raises(ConnectionRefusedError):
            bed.pick(listener)
        assert ask(established) == "a"

    def test_what_is_open_on_back_ends_without_new_traffic_is_counted_until_it_ends(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        drained, standby, gone, busy = bed.servers(["drained", "standby", "gone", "busy"])
        turns = ["drained", "drained", "standby", "gone", "busy"]
        shares = {drained: 0.4, standby: 0.2, gone: 0.2, busy: 0.2}
        balancer.apply(route(listener, shares, sequence=turns))
        connections = []
        for name in turns:
            connections.append(bed.connect(listener))
            assert ask(connections[-1]) == name
        planned = route(listener, {busy: 1, standby: 0})
        planned.drained.extend(route(listener, {drained: 0}).backends)
        balancer.apply(planned)
        assert until(balancer.still_open) == {"drained": 2, "standby": 1, "gone": 1}
        for connection in connections[1:4]:
            connection.close()
        until(lambda: balancer.still_open() == {"drained": 1})
        reset(connections[0])
        until(lambda: balancer.still_open() == {})

    def test_a_dead_back_end_leaves_rotation_and_comes_back(self, bed):
        listener, smooth, balancer = bed.listener(), bed.listener(), bed.balancer()
        a, b, c, standby = bed.servers("abcs")
        shares = {a: 0.5, b: 0.25, c: 0.25, standby: 0}
        balancer.apply(
            route(listener, shares), route(smooth, shares, application="2", sequence="ababacac")
        )
        a.stop()
        until(lambda: balancer.dead() == {"a"}, seconds=self.seconds_to_notice)
        assert set(bed.picks(listener, 30)) == {"b", "c"}
        assert "".join(bed.picks(smooth, 8)) == "bcbcbcbc"
        a.start()
        until(lambda: not balancer.dead())
        assert "".join(bed.picks(smooth, 8)) == "ababacac"

    def test_standbys_step_in_and_a_pool_is_never_emptied(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        a, standby = bed.servers("as")
        a.stop()
        balancer.apply(route(listener, {a: 1, standby: 0}))
        assert bed.pick(listener) == "s"
        assert balancer.warns_of("its standbys serve it")
        standby.stop()
        until(lambda: balancer.warns_of("the planned split stands"))
        a.start()
        assert bed.pick(listener) == "a"

    def test_a_wrong_port_is_rejected_before_any_traffic_moves(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        a, typo = bed.servers("at")
        typo.stop()
        balancer.apply(route(listener, {a: 1}))
        for name in ("web", "renamed"):
            with pytest.raises(Rejected, match=f"'{name}'.*{typo.endpoint}.*refused.*fleet file"):
                balancer.apply(route(listener, {typo: 1}, application=name))
        assert (bed.pick(listener), balancer.report().warnings) == ("a", [])
        not_started_yet = route(bed.listener(), {typo: 1}, application="new")
        balancer.apply(route(listener, {a: 1}), not_started_yet)

    def test_hostile_names_are_only_names(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        names = [*HOSTILE, "a.b", "a-b"]
        shares = dict.fromkeys(bed.servers(names), 1 / len(names))
        balancer.apply(route(listener, shares, application=HOSTILE[1], sequence=names))
        assert bed.picks(listener, len(names)) == names
        assert balancer.connections() == dict.fromkeys(names, 1)

    def test_hostile_addresses_are_rejected_and_the_last_routes_stay(self, bed):
        listener, balancer = bed.listener(6), bed.balancer()
        (a,) = bed.servers("a", 6)
        balancer.apply(route(listener, {a: 1}))
        for text in HOSTILE:
            for address in (text, f"{a.endpoint.address}{text}", f"{a.endpoint.address}%{text}"):
                as_listener, as_backend = route(listener, {a: 1}), route(listener, {a: 1})
                as_listener.address = as_backend.backends[0].address = address
                for bad in (as_listener, as_backend):
                    with pytest.raises(Rejected, match="address"):
                        balancer.apply(bad)
        assert bed.pick(listener) == "a"


class TestLoopback(RouterBehaviour):
    @pytest.fixture
    def bed(self, tmp_path):
        with Bed(Loopback(), RouterSettings("loopback"), tmp_path) as bed:
            yield bed
