"""The balancer's role on a real HAProxy, with clients that keep their connections.

The first part is tests/agent/balancer/test_behaviour.py in HAProxy's terms. That suite's sequences,
UDP and addresses do not apply: HAProxy refuses the first two, and holds the last itself.
"""

import contextlib
from collections import Counter

import pytest

from lowgear_agent.balancer.haproxy_options import HaproxySettings
from lowgear_agent.balancer.options import RouterSettings
from lowgear_agent.balancer.routers.restore import restore_router
from lowgear_agent.errors import AgentError, Rejected
from lowgear_proto.v1 import agent_pb2 as pb
from tests.agent.balancer.randomness import SIGNIFICANCE, independence_p_value
from tests.agent.balancer.test_behaviour import HOSTILE
from tests.agent.balancer.testbed import Bed, Loopback
from tests.system.haproxy import CHECK, Haproxy
from tests.system.keep_alive import Client, Load, WebServer
from tests.waiting import until

SHARES = {"a": 0.6, "b": 0.3, "c": 0.1}
WEIGHTS = {"a": 256, "b": 128, "c": 43}
UNTOUCHED = {"a": 1, "b": 1, "c": 1}


def route(shares=SHARES, *, application="web", weights=None, drained="", thresholds=(0, 0), **more):
    """`thresholds` are the application's and the servers'."""
    backends = [
        pb.Backend(
            server=name, share=x, weight=(weights or {}).get(name), threshold_seconds=thresholds[1]
        )
        for name, x in shares.items()
    ]
    return pb.Route(
        application=application,
        backends=backends,
        drained=[pb.Backend(server=name) for name in drained],
        threshold_seconds=thresholds[0],
        **{"protocol": pb.PROTOCOL_TCP} | more,
    )


class Site(Bed):
    """HAProxy's backend web, with the servers a, b and c."""

    def __init__(self, folder):
        super().__init__(Loopback(), None, folder / "state")
        self.state_dir.mkdir()
        self.web = {name: WebServer(name) for name in "abc"}
        for server in self.web.values():
            self.callback(server.stop)
            self.callback(server.release.set)

    def start(self, backends=("web",), **options):
        ports = {name: server.port for name, server in self.web.items()}
        haproxy = Haproxy(self.state_dir.parent, dict.fromkeys(backends, ports), **options)
        self.haproxy = self.enter_context(haproxy)
        self.settings = self.mapping()
        self.port = haproxy.ports[backends[0]]
        self.client = self.new_client()
        return haproxy

    def mapping(self, **names):
        return RouterSettings("haproxy", haproxy=HaproxySettings(self.haproxy.socket, **names))

    def new_client(self):
        return self.enter_context(contextlib.closing(Client(self.port)))

    def hold(self):
        """Begin a request that lasts until its server's `release`."""
        client, held = self.new_client(), self.held()
        client.request("GET", "/held")
        until(lambda: self.held() != held)
        return client

    def held(self):
        return Counter({name: server.held for name, server in self.web.items()})


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


def split(picks):
    return {name: count / len(picks) for name, count in Counter(picks).items()}


def late_counts(balancer, threshold):
    counts = [c for c in balancer.report().late_counts if c.threshold_seconds == threshold]
    return sum(c.requests for c in counts), sum(c.late for c in counts)


def test_picks_follow_the_shares_over_one_connection_and_are_counted(site):
    site.start()
    balancer = site.balancer()
    balancer.apply(route())
    picks, connection = site.client.picks(500), site.client.sock
    assert split(picks) == pytest.approx(SHARES, abs=0.02)
    until(lambda: balancer.connections() == Counter(picks), seconds=10)
    report = balancer.report()
    assert (report.balancer.routed_by_request, report.warnings) == (["web"], [])

    turned = {"a": 0.1, "b": 0.3, "c": 0.6}
    balancer.apply(route(turned))
    assert split(site.client.picks(200)) == pytest.approx(turned, abs=0.02)
    balancer.apply(route({"a": 0, "b": 1}))
    assert set(site.client.picks(20)) == {"b"}
    assert site.client.sock is connection


def test_random_picks_follow_the_shares_and_are_independent(site):
    site.start(balance="random(1)")
    site.balancer().apply(route())
    picks = site.client.picks(4000)
    # Five standard deviations of chance, and HAProxy's ring is not exact.
    assert split(picks) == pytest.approx(SHARES, abs=0.06)
    assert independence_p_value(picks) > SIGNIFICANCE


def test_least_requests_follow_the_weights(site):
    site.start(balance="leastconn")
    site.balancer().apply(route(weights={"a": 6, "b": 3, "c": 1}))
    for _ in range(10):
        site.hold()
    assert site.held() == {"a": 6, "b": 3, "c": 1}


def test_200_swaps_under_load_fail_no_request(site):
    site.start()
    balancer = site.balancer()
    policies = [route({"a": 1}), route({"b": 1, "c": 0}), route({"c": 0.4, "a": 0.6})]
    with Load(site.port, clients=4, pause=0.005) as load:
        for swap in range(200):
            balancer.apply(policies[swap % 3])
        assert set(load.next()) == {"b"}
    assert load.answers == {"a", "b", "c"}


def test_a_request_outlives_its_route_and_is_counted_until_it_ends(site):
    haproxy, balancer = site.start(), site.balancer()
    balancer.apply(route({"a": 1}))
    site.client.get()  # a connection that is only kept does not count
    held = site.hold()
    balancer.apply(route({"b": 1}, drained="a"))
    assert balancer.still_open() == {"a": 1}
    haproxy.reload()
    assert balancer.still_open() == {"a": 1}
    site.web["a"].release.set()
    assert held.answer() == "a"
    site.client.close()
    until(lambda: balancer.still_open() == {}, seconds=30)


def test_a_drained_server_that_a_reload_lets_in_is_counted_again(site):
    haproxy, balancer = site.start(), site.balancer()
    balancer.apply(route({"b": 1}, drained="a"))
    assert balancer.still_open() == {}
    with balancer.frozen():
        haproxy.reload()
        while not site.held()["a"]:
            site.hold()
    until(lambda: balancer.still_open().get("a") == 1, seconds=10)


def test_a_dead_back_end_leaves_rotation_and_comes_back(site):
    haproxy, balancer = site.start(), site.balancer()
    balancer.apply(route())
    site.web["a"].stop()
    until(lambda: balancer.dead() == {"a"})
    assert split(site.client.picks(100)) == pytest.approx({"b": 0.75, "c": 0.25}, abs=0.03)
    site.web["a"].start()
    until(lambda: not balancer.dead())
    assert haproxy.weights("web") == WEIGHTS


def test_standbys_step_in_but_never_a_drained_server_and_a_pool_is_never_emptied(site):
    haproxy, balancer = site.start(), site.balancer()
    balancer.apply(route({"a": 1, "b": 0}, drained="c"))
    site.web["a"].stop()
    until(lambda: balancer.warns_of("its standbys serve it"))
    assert set(site.client.picks(10)) == {"b"}
    site.web["b"].stop()
    until(lambda: balancer.warns_of("the planned split stands"))
    assert haproxy.weights("web") == {"a": 256, "b": 0, "c": 0}


def test_a_dead_server_is_rejected_before_any_traffic_moves(site):
    site.web["b"].stop()
    haproxy, balancer = site.start(), site.balancer()
    balancer.apply(route({"a": 1}))
    until(lambda: haproxy.column("web", "status")["b"] == "DOWN")
    with pytest.raises(Rejected, match=r"'web'.*'b'.*DOWN: Layer4.*HAProxy's configuration"):
        balancer.apply(route({"b": 1}))
    assert site.client.get() == "a"
    result = balancer.probe(pb.Probe(routes=[route({"a": 0, "b": 0})]))
    assert [(b.server, bool(b.failure)) for b in result.backends] == [("a", False), ("b", True)]


def test_a_probe_tells_of_a_server_that_haproxy_has_yet_to_give_up_on(site):
    haproxy, balancer = site.start(check="check inter 100ms fall 1000"), site.balancer()
    until(lambda: haproxy.column("web", "status")["b"] == "UP")
    site.web["b"].stop()
    until(lambda: "L4CON" in haproxy.column("web", "check_status")["b"])
    assert haproxy.column("web", "status")["b"].startswith("UP ")
    result = balancer.probe(pb.Probe(routes=[route({"a": 0, "b": 0})]))
    assert [(b.server, bool(b.failure)) for b in result.backends] == [("a", False), ("b", True)]


def test_what_haproxy_cannot_follow_is_refused_with_the_fix_and_changes_nothing(site):
    algorithms = {"least": "leastconn", "two": "random", "fixed": "static-rr", "hash": "source"}
    haproxy = site.start(["web", *algorithms], advised=False)
    for name, algorithm in algorithms.items():
        haproxy.sections[f"backend {name}"][0] = f"balance {algorithm}"
    haproxy.sections["backend web"][-1] += " backup"
    haproxy.reload()
    balancer, before = site.balancer(), haproxy.ask("show servers state")
    only_a, injection = {"a": 1}, "a; disable frontend to-web"
    refusals = [
        (route(only_a, weights=only_a), "for least requests.*roundrobin.*`balance leastconn`"),
        (route(application="least"), "for shares.*leastconn.*--balancing least-requests"),
        (route(application="two"), r"has `balance random`.*`balance random\(1\)`"),
        (route(application="fixed"), "has `balance static-rr`"),
        (route(application="hash", weights=WEIGHTS), "has `balance source`"),
        (route(only_a, sequence=[0]), "without --smooth"),
        (route(only_a, protocol=pb.PROTOCOL_UDP), "UDP. Use --router nftables"),
        (route(), "web/c is a backup"),
        (route(application="wbe"), "no backend called 'wbe'; it has .*web.*--haproxy-backend"),
        (route({"d": 1}), "no server in backend web called 'd'; it has a, b, c.*--haproxy-server"),
    ]
    for name in [injection, *HOSTILE]:
        refusals.append((route({name: 1}), "The server .* has a name that HAProxy does not allow"))
        refusals.append((route(application=name), "The application .* does not allow"))
    for refused, reason in refusals:
        with pytest.raises(Rejected, match=reason) as rejection:
            balancer.apply(refused)
        proposal = pb.Probe(proposed=pb.RoutingAssignment(routes=[refused]))
        assert balancer.probe(proposal).refusal == str(rejection.value)
    weights = [line.split()[7:8] for line in haproxy.ask("show servers state").splitlines()]
    assert weights == [line.split()[7:8] for line in before.splitlines()]
    assert not (site.state_dir / "haproxy.json").exists()

    balancer.apply(route(only_a, drained=[injection], thresholds=(1, 1)))  # it is not in HAProxy
    assert (balancer.still_open(), site.client.get()) == ({}, "a")


def test_names_can_be_mapped_and_are_then_only_names(site):
    haproxy = site.start(["be_web", "api"])
    servers = {HOSTILE[0]: "a", "two": "b", "api/two": "c"}
    balancer = site.balancer(site.mapping(backends={HOSTILE[1]: "be_web"}, servers=servers))
    shares = {HOSTILE[0]: 0.5, "two": 0.5}
    balancer.apply(route(shares, application=HOSTILE[1]), route(shares, application="api"))
    assert haproxy.weights("be_web") == {"a": 256, "b": 256, "c": 0}
    assert haproxy.weights("api") == {"a": 256, "b": 0, "c": 256}
    site.client.picks(10)
    until(lambda: [b.connections for b in balancer.report().balancer.backends] == [5, 5, 0, 0])
    until(lambda: balancer.warns_of("The fleet does not name c of HAProxy's backend be_web"))
    with pytest.raises(Rejected, match="'two' and 'c' are both HAProxy's api/c"):
        balancer.apply(route({"two": 0.5, "c": 0.5}, application="api"))
    with pytest.raises(Rejected, match="are both HAProxy's backend be_web"):
        balancer.apply(route(application=HOSTILE[1]), route(application="be_web"))


def test_a_reload_is_repaired_within_a_second_and_a_dead_server_stays_out(site):
    haproxy, balancer = site.start(), site.balancer()
    balancer.apply(route())
    site.web["c"].stop()
    until(lambda: balancer.dead() == {"c"} and not haproxy.weights("web")["c"])
    haproxy.replace("inter 200ms", "inter 1h")  # so it takes c for living
    with Load(site.port) as load:
        load.next()
        haproxy.reload()
        until(lambda: haproxy.weights("web") == {"a": 256, "b": 128, "c": 0}, seconds=1)
        load.next()
    assert haproxy.column("web", "check_status")["c"] == "INI"
    assert (load.answers, balancer.dead(), balancer.report().warnings) == ({"a", "b"}, {"c"}, [])

    haproxy.ask("set server web/b weight 7")
    until(lambda: balancer.warns_of("Another program changed HAProxy's weights"))
    assert haproxy.weights("web")["b"] == 128


def test_a_reload_that_no_longer_fits_the_fleet_is_reported_and_cuts_off_nothing(site):
    haproxy, balancer = site.start(["web", "api"]), site.balancer()
    balancer.apply(route({"a": 1}), route(application="api"))
    haproxy.replace("server a ", "server renamed ")
    haproxy.replace("balance roundrobin", "balance roundrobin\n    option prefer-last-server")
    haproxy.sections["backend api"].append("balance static-rr")
    haproxy.reload()
    for text in ("backend web called 'a'", "`balance static-rr`", "`option prefer-last-server`"):
        until(lambda text=text: balancer.warns_of(text), seconds=10)
    assert haproxy.weights("web") == {"renamed": 1, "b": 1, "c": 1}
    assert not balancer.warns_of("Could not")


def test_the_agent_outlasts_haproxy_and_does_not_crowd_the_first_server_to_be_checked(site):
    haproxy, balancer = site.start(check="check inter 1h"), site.balancer()
    balancer.apply(route())
    haproxy.stop()
    until(lambda: balancer.dead() == set("abc"))
    until(lambda: balancer.warns_of(f"Cannot reach HAProxy at {haproxy.socket}"))
    assert len(balancer.report().warnings) == 1
    assert "Cannot reach" in balancer.probe(pb.Probe(proposed=pb.RoutingAssignment())).refusal
    haproxy.start()
    until(lambda: not balancer.dead() and haproxy.weights("web") == WEIGHTS, seconds=10)

    haproxy.replace("level admin", "level operator")
    haproxy.reload()
    until(lambda: balancer.warns_of("is at level operator"), seconds=10)


def test_weights_outlast_the_agent_until_restore_puts_back_the_originals(site):
    haproxy = site.start(["web", "api", "other"])
    haproxy.ask("set server web/a weight 30;set server api/b weight 20")
    original = {name: haproxy.weights(name) for name in haproxy.ports}
    balancer = site.balancer()
    balancer.apply(route(), route({"a": 1}, application="api"))
    balancer.apply(route())
    assert haproxy.weights("api") == original["api"]  # it has left the fleet
    for second in (site.balancer, lambda: restore_router(site.state_dir)):
        with pytest.raises(AgentError, match="Another balancer agent"):
            second()
    balancer.stop()
    assert haproxy.weights("web") == WEIGHTS
    balancer = site.balancer()
    assert not balancer.report().warnings and haproxy.weights("web") == WEIGHTS
    balancer.apply(route({"c": 1}))
    balancer.stop()

    foreseen = restore_router(site.state_dir, dry_run=True)
    assert "would set HAProxy's web/a back to weight 30" in foreseen
    assert haproxy.weights("web") == {"a": 0, "b": 0, "c": 256}
    assert restore_router(site.state_dir) == [line.removeprefix("would ") for line in foreseen]
    assert {name: haproxy.weights(name) for name in haproxy.ports} == original
    assert restore_router(site.state_dir) == list(site.state_dir.iterdir()) == []


def test_after_a_reload_the_originals_are_those_in_the_files_even_with_a_state_file(site):
    haproxy, balancer = site.start(), site.balancer()
    balancer.apply(route())
    (state := site.state_dir.with_name("servers")).write_text(haproxy.ask("show servers state"))
    haproxy.add(
        f"global\n server-state-file {state}\ndefaults\n load-server-state-from-file global"
    )
    haproxy.replace("server b ", "default-server weight 9\n    server b ")
    balancer.stop()
    haproxy.reload()
    assert haproxy.weights("web")["a"] == 256
    restore_router(site.state_dir)
    assert haproxy.weights("web") == {"a": 1, "b": 9, "c": 9}


def test_a_dry_run_prints_the_weights_and_changes_nothing(site, capsys):
    haproxy, balancer = site.start(), site.balancer(dry_run=True)
    balancer.apply(route(thresholds=(1, 1)))
    balancer.report()
    assert "would set web/b to weight 128" in capsys.readouterr().out
    assert (haproxy.weights("web"), list(site.state_dir.iterdir())) == (UNTOUCHED, [])
    assert "used:0" in haproxy.ask("show table lowgear")


@pytest.mark.parametrize("missing", ["every line", "the rules"])
def test_routing_works_without_the_counting_lines_and_lateness_is_unknown(site, missing):
    haproxy = site.start(advised=missing == "the rules")
    haproxy.replace("http-", "# http-")
    haproxy.reload()
    balancer = site.balancer()
    balancer.apply(route(thresholds=(1, 1)))
    balancer.report()
    picks = site.client.picks(200)
    assert split(picks) == pytest.approx(SHARES, abs=0.02)
    until(lambda: balancer.connections() == Counter(picks), seconds=10)
    report = balancer.report()
    assert (report.late_counts, report.warnings) == ([], [])


def test_late_counts_are_the_clients_own_by_both_thresholds_across_a_reload(site):
    haproxy, balancer = site.start(), site.balancer()
    balancer.apply(route(thresholds=(0.2, 0.4)))
    seconds = []
    for _ in range(2):
        balancer.report()  # which gives the table its thresholds
        with Load(site.port, clients=10, pages=[0, 0, 0.3, 0, 0.5], pause=0) as load:
            load.next(30)
        seconds += [outcome.seconds for outcome in load.outcomes]
        for threshold in (0.2, 0.4):
            requests, late = late_counts(balancer, threshold)
            assert requests == len(seconds) == sum(balancer.connections().values())
            # A client's clock also runs while its thread waits for the processor.
            least = sum(each >= threshold + 0.1 for each in seconds)
            assert 0 < least <= late <= sum(each >= threshold for each in seconds)
        haproxy.reload()


def test_a_request_that_fails_is_late(site):
    haproxy, balancer = site.start(), site.balancer()
    balancer.apply(route({"a": 1}, thresholds=(100, 0)))
    balancer.report()
    site.client.get()
    cut_off = site.hold()
    site.web["a"].stop()
    assert cut_off.answer() == "status 502"
    until(lambda: haproxy.column("web", "status")["a"] == "DOWN")
    assert site.client.get() == "status 503"
    until(lambda: late_counts(balancer, 100) == (3, 2), seconds=10)


def present(balancer):
    return {entry.server: entry.present for entry in balancer.report().balancer.backends}


def failure_of(balancer, server):
    (found,) = balancer.probe(pb.Probe(routes=[route({server: 1})])).backends
    return found.failure


def test_requests_present_include_those_that_wait_for_any_server(site):
    site.start(balance="leastconn", check=f"{CHECK} maxconn 1")
    balancer = site.balancer()
    balancer.apply(route({"a": 0.5, "b": 0.5, "c": 0}, weights={"a": 1, "b": 1}))
    site.hold(), site.hold()
    assert present(balancer) == {"a": 1, "b": 1, "c": 0}
    for _ in range(3):
        site.new_client().request("GET", "/held")
    until(lambda: sum(present(balancer).values()) == 5, seconds=10)
    assert present(balancer)["c"] == 0


def test_a_server_that_sleeps_and_returns_keeps_its_counts_and_causes_no_stir(site, caplog):
    haproxy, balancer = site.start(), site.balancer()
    worker, awake = haproxy.worker(), route({"a": 1, "b": 0, "c": 0}, thresholds=(30, 1e-6))
    balancer.apply(awake)
    balancer.report()
    site.client.picks(4)
    held = site.hold()
    balancer.apply(route({"b": 1, "c": 0}, drained="a", thresholds=(30, 1e-6)))
    site.web["a"].release.set()
    assert held.answer() == "a"
    site.web["a"].stop()
    until(lambda: haproxy.column("web", "status")["a"] == "DOWN")
    assert late_counts(balancer, 1e-6) == (5, 5)
    assert not balancer.report().warnings and failure_of(balancer, "a")
    site.web["a"].start()
    until(lambda: not failure_of(balancer, "a"))
    balancer.apply(awake)
    assert site.client.picks(2) == ["a", "a"]
    assert balancer.connections()["a"] == 7 and late_counts(balancer, 1e-6) == (7, 7)
    assert haproxy.worker() == worker and "is down" not in caplog.text


@pytest.mark.parametrize("check", [CHECK, "check inter 1h", ""])
def test_a_drained_server_returns_only_once_it_is_up_whatever_haproxy_last_saw(site, check):
    haproxy, balancer = site.start(check=check), site.balancer()
    balancer.apply(route({"b": 1}, drained="a"))
    assert not failure_of(balancer, "a")
    site.web["a"].stop()
    assert failure_of(balancer, "a")
    balancer.apply(route({"a": 0.5, "b": 0.5}))
    assert haproxy.weights("web")["a"] == 0 and balancer.dead() == {"a"}
    site.web["a"].start()
    until(lambda: site.client.get() == "a", seconds=10)


def test_haproxy_s_word_stands_where_the_agent_can_reach_no_server(site):
    site.start(check="")
    balancer = site.balancer()
    balancer.apply(route({"b": 1}, drained="a"))
    for name in "ab":
        site.web[name].stop()
    assert not failure_of(balancer, "a")
