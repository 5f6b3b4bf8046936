"""The behaviour suite on all three routers, and what only the kernel's two promise."""

import contextlib
import os
import socket
from dataclasses import replace

import pytest

from lowgear_agent.balancer.options import DEFAULT_FIRST_MARK, RouterSettings
from lowgear_agent.balancer.routers.restore import restore_router
from lowgear_agent.errors import AgentError, Rejected
from tests.agent.balancer.test_behaviour import HOSTILE, RouterBehaviour, TestLoopback
from tests.agent.balancer.testbed import Bed, ask, route
from tests.kernel.network import Network, sysctl
from tests.kernel.rig.commands import run
from tests.waiting import until

__all__ = ["TestLoopback"]

OTHERS_TABLE = """
table inet firewall { chain input { type filter hook input priority 0; tcp dport 23 drop; }; }
table ip lowgear { chain routes { ip daddr 203.0.113.1 accept; }; }
"""


class KernelBehaviour(RouterBehaviour):
    pause = 0.001

    @pytest.fixture
    def bed(self, tmp_path):
        """The test itself runs in the balancer's namespace."""
        with (
            contextlib.closing(Network(self.pause)) as network,
            network.balancer,
            Bed(network, self.settings, tmp_path) as bed,
        ):
            yield bed

    def add_others_rules(self):
        run("nft", "-f", "-", input=OTHERS_TABLE)

    def kernel_state(self):
        return run("nft", "--handle", "list", "ruleset")

    def test_a_restart_drops_nothing_and_restore_leaves_only_what_others_made(self, bed):
        self.add_others_rules()
        before = self.kernel_state()
        listener, balancer = bed.listener(), bed.balancer()
        a, b, retired = bed.servers("abr")
        balancer.apply(route(listener, {a: 1, retired: 0}))
        established = bed.connect(listener)
        with bed.load(listener) as outcomes:
            with pytest.raises(AgentError, match="Another balancer agent"):
                bed.balancer()
            with pytest.raises(AgentError, match="Another balancer agent"):
                restore_router(bed.state_dir)
            balancer.stop()
            at_stop = len(outcomes)
            until(lambda: len(outcomes) > at_stop + 20)
            balancer = bed.balancer()
            balancer.apply(route(listener, {a: 0.5, b: 0.5}))
            until(lambda: "b" in outcomes)
        assert set(outcomes) == {"a", "b"}
        assert ask(established) == "a"
        assert balancer.connections()["a"] <= outcomes.count("a") - 15  # counted from its start
        balancer.stop()

        foreseen = restore_router(bed.state_dir, dry_run=True)
        assert bed.pick(listener) in "ab"
        removed = restore_router(bed.state_dir)
        assert removed == [line.replace("would remove", "removed") for line in foreseen]
        assert self.kernel_state() == before
        assert restore_router(bed.state_dir) == list(bed.state_dir.iterdir()) == []

    def test_a_flushed_ruleset_is_repaired_and_reported(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        (a,) = bed.servers("a")
        balancer.apply(route(listener, {a: 1}))
        run("nft", "-f", "-", input=OTHERS_TABLE)
        balancer.apply(route(listener, {a: 1}))
        bed.picks(listener, 3)
        assert (balancer.connections(), balancer.report().warnings) == ({"a": 3}, [])
        run("nft", "flush", "ruleset")
        until(lambda: balancer.warns_of("Another program changed the nftables table"))
        assert bed.pick(listener) == "a"
        assert balancer.connections() == {"a": 4}

    def test_the_balancer_host_is_a_client_too(self, bed):
        listener = bed.listener()
        bed.balancer().apply(route(listener, dict.fromkeys(bed.servers("ab"), 0.5), sequence="ab"))
        for name in "abab":
            with socket.create_connection(listener.socket_address, 10) as sock:
                assert ask(sock) == name


class TestNftables(KernelBehaviour):
    settings = RouterSettings("nftables")

    def test_a_fallback_takes_no_silence_from_a_drained_udp_host_but_a_controller_does(self, bed):
        listener, balancer = bed.listener(4, "udp"), bed.balancer()
        (a,) = bed.servers("a", 4, "udp")
        add, delete = (f"address {verb} 198.51.100.3/24 dev back" for verb in ("add", "delete"))
        bed.network.servers.ip(add)
        b = bed.server("b", a.endpoint._replace(address=bed.network.address("back", 3), port=0))
        both = route(listener, {a: 0.5, b: 0.5}, sequence="ab")
        balancer.apply(route(listener, {a: 1}, drained=[b]))
        bed.network.servers.ip(delete)
        balancer.fall_back(both)
        assert balancer.dead() == {"b"} and set(bed.picks(listener, 4)) == {"a"}
        bed.network.servers.ip(add)
        until(lambda: not balancer.dead())
        assert set(bed.picks(listener, 2)) == {"a", "b"}

        balancer.apply(route(listener, {a: 1}, drained=[b]))
        bed.network.servers.ip(delete)  # as silent as a firewall
        balancer.apply(both)
        assert not balancer.dead()

    @pytest.mark.parametrize("version", [4, 6])
    @pytest.mark.parametrize(("masquerade", "seen"), [(False, ("front", 2)), (True, ("back", 1))])
    def test_masquerading_hides_our_clients_only(self, bed, version, masquerade, seen):
        listener = bed.listener(version)
        (a,) = bed.servers("a", version)
        bed.balancer(replace(self.settings, masquerade=masquerade)).apply(route(listener, {a: 1}))
        assert bed.pick(listener) == "a"
        assert a.last_client == str(bed.network.address(*seen, version))
        assert bed.pick(a.endpoint) == "a"
        assert a.last_client == str(bed.network.address("front", 2, version))

    def test_a_restart_without_masquerading_removes_it(self, bed):
        planned = route(bed.listener(), {bed.servers("a")[0]: 1})
        for masquerade in (True, False):
            balancer = bed.balancer(replace(self.settings, masquerade=masquerade))
            balancer.apply(planned)
            balancer.stop()
            assert ("masquerade" in self.kernel_state()) == masquerade

    def test_a_back_end_that_goes_silent_leaves_rotation(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        a, b = bed.servers("ab")
        balancer.apply(route(listener, {a: 0.5, b: 0.5}))
        with bed.network.servers:
            drop = f"type filter hook input priority 0; tcp dport {a.endpoint.port} drop;"
            run("nft", f"table inet fault {{ chain input {{ {drop} }}; }}")
        until(lambda: balancer.dead() == {"a"})
        assert set(bed.picks(listener, 30)) == {"b"}

    @pytest.mark.parametrize("transport", ["tcp", "udp"])
    def test_running_out_of_ports_kills_no_back_end(self, bed, transport):
        listener, balancer = bed.listener(4, transport), bed.balancer()
        (a,) = bed.servers("a", 4, transport)
        sysctl("net.ipv4.ip_local_port_range", "40000 40001")
        for port in (40000, 40001):
            bed.enter_context(listener.new_socket()).bind(("", port))
        balancer.apply(route(listener, {a: 1}))
        until(lambda: balancer.warns_of("could not check") or balancer.dead())
        assert (balancer.dead(), bed.pick(listener)) == (set(), "a")

    def test_a_firewall_that_stops_only_the_checks_kills_no_udp_back_end(self, bed):
        listener, balancer = bed.listener(4, "udp"), bed.balancer()
        (a,) = bed.servers("a", 4, "udp")
        drop = f"type filter hook output priority 0; udp dport {a.endpoint.port} drop;"
        run("nft", f"table inet fault {{ chain output {{ {drop} }}; }}")
        balancer.apply(route(listener, {a: 1}))
        until(lambda: balancer.warns_of("could not check") or balancer.dead())
        assert (balancer.dead(), bed.pick(listener)) == (set(), "a")

    def test_a_back_end_on_the_balancer_host(self, bed):
        listener = bed.listener()
        local = bed.server("local", bed.listener(), place=contextlib.nullcontext())
        bed.balancer().apply(route(listener, {local: 1}))
        assert bed.pick(listener) == "local"

    def test_one_changed_rule_is_repaired(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        balancer.apply(route(listener, {bed.servers("a")[0]: 1}))
        run("nft", "flush chain inet lowgear routes; add rule inet lowgear routes accept")
        until(lambda: balancer.warns_of("Another program changed"))
        assert bed.pick(listener) == "a"

    def test_a_packet_that_misses_the_map_goes_to_the_largest_share(self, bed):
        """As one can during a swap, too seldom for a test to wait for it."""
        listener, balancer = bed.listener(), bed.balancer()
        a, b = bed.servers("ab")
        balancer.apply(route(listener, {a: 0.4, b: 0.6}))
        balancer.stop()
        saved = run("nft", "list", "ruleset")
        missing = saved.replace("mod 1000000000", "mod 1 offset 1000000000")
        run("nft", "-f", "-", input=f"flush ruleset\n{missing}")
        assert set(bed.picks(listener, 40)) == {"b"}

    def test_a_saved_ruleset_with_hostile_names_loads_as_it_was(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        shares = dict.fromkeys(bed.servers(HOSTILE), 1 / len(HOSTILE))
        balancer.apply(route(listener, shares, application=HOSTILE[0]))
        balancer.stop()
        saved = run("nft", "list", "ruleset")
        run("nft", "-f", "-", input=f"flush ruleset\n{saved}")
        assert run("nft", "list", "ruleset") == saved
        assert bed.pick(listener) in HOSTILE

    def test_a_refused_transaction_is_a_rejection_and_changes_nothing(self, bed, monkeypatch):
        listener, balancer = bed.listener(), bed.balancer()
        a, b = bed.servers("ab")
        balancer.apply(route(listener, {a: 1}))
        unprivileged = bed.state_dir / "nft"
        drop = "--bounding-set=-net_admin --inh-caps=-net_admin"
        unprivileged.write_text(f'#!/bin/sh\nexec setpriv {drop} /usr/sbin/nft "$@"\n')
        unprivileged.chmod(0o755)
        monkeypatch.setenv("PATH", str(bed.state_dir), prepend=os.pathsep)
        with pytest.raises(Rejected, match=r"nft refused.*not permitted"):
            balancer.apply(route(listener, {b: 1}))
        assert bed.pick(listener) == "a"
        assert balancer.connections() == {"a": 1}

    def test_forwarding_is_reported_and_left_alone(self, bed):
        sysctl("net.ipv4.ip_forward", 0)
        balancer = bed.balancer()
        balancer.apply(route(bed.listener(), {bed.servers("a")[0]: 1}))
        until(lambda: balancer.warns_of("net.ipv4.ip_forward is 0"))
        sysctl("net.ipv4.ip_forward", 1)
        until(lambda: not balancer.report().warnings)

    @pytest.mark.parametrize("router", ["nftables", "ipvs"])
    def test_a_dry_run_prints_the_routes_and_changes_nothing(self, bed, capsys, router):
        listener, (a,) = bed.listener(), bed.servers("a")
        bed.balancer(RouterSettings(router), dry_run=True).apply(route(listener, {a: 1}))
        assert f"100.00% to 'a' at {a.endpoint}" in capsys.readouterr().out
        assert (self.kernel_state(), list(bed.state_dir.iterdir())) == ("", [])


@pytest.mark.guest("ipvs")
class TestIpvs(KernelBehaviour):
    settings = RouterSettings("ipvs")
    samples = 1000
    pause = 0.1
    seconds_to_notice = 30  # the guest is emulated: it shows behaviour, not timing

    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def ipvs(cls):
        run("modprobe", "ip_vs")

    def add_others_rules(self):
        """One of them has the mark that we would take first."""
        super().add_others_rules()
        services = ["-t 203.0.113.1:80", f"-f {DEFAULT_FIRST_MARK}"]
        rules = [f"-A {s} -s wlc\n-a {s} -r 203.0.113.2:80 -m -w 7\n" for s in services]
        run("ipvsadm", "--restore", input="".join(rules))

    def kernel_state(self):
        return super().kernel_state() + self.services()

    def services(self):
        return run("ipvsadm", "--save", "-n")

    def test_a_destination_is_drained_before_it_is_deleted(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        a, idle, b = bed.servers("aib")
        balancer.apply(route(listener, {a: 1, idle: 0}))
        established = bed.connect(listener)
        assert ask(established) == "a"
        balancer.apply(route(listener, {b: 1}))
        until(lambda: f":{idle.endpoint.port} " not in self.services())
        assert f":{a.endpoint.port} -m -w 0" in self.services()
        run("ipvsadm", "--set", "1", "0", "0")  # let the connection expire a second after its use
        assert ask(established) == "a"
        until(lambda: f":{a.endpoint.port} " not in self.services())
        assert bed.pick(listener) == "b"

    def test_cleared_services_are_repaired_and_port_reuse_is_reported(self, bed):
        listener, balancer = bed.listener(), bed.balancer()
        balancer.apply(route(listener, {bed.servers("a")[0]: 1}))
        sysctl("net.ipv4.vs.conn_reuse_mode", 0)
        run("ipvsadm", "--clear")
        until(lambda: balancer.warns_of("Another program changed the IPVS services"))
        assert bed.pick(listener) == "a"
        assert balancer.warns_of("conn_reuse_mode is 0")

    def test_direct_routing_keeps_the_address_and_the_sequence(self, bed):
        listener = bed.listener()
        balancer = bed.balancer(replace(self.settings, forwarding="direct"))
        real = [bed.network.address("back", host) for host in (2, 3)]
        bed.network.servers.ip(
            f"address add {real[1]}/24 dev back", f"address add {listener.address}/32 dev lo"
        )
        with bed.network.servers:
            sysctl("net.ipv4.conf.all.arp_announce", 2)
        sysctl("net.ipv4.conf.all.accept_local", 1)  # the only way back is through the balancer
        a, b = (
            bed.server(n, listener._replace(address=x)) for n, x in zip("ab", real, strict=True)
        )
        bed.server("the shared address", listener)
        balancer.apply(route(listener, {a: 0.75, b: 0.25}, sequence="aaab"))
        assert set(bed.picks(listener, 6)) == {"the shared address"}
        assert balancer.connections() == {"a": 5, "b": 1}
        sent_to = run("ipvsadm", "--list", "--connection", "-n").count
        assert [sent_to(f" {address}:{listener.port}") for address in real] == [5, 1]
