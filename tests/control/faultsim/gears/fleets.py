"""Random fleets of hosts that may sleep, and their gears by the simulation's one rule."""

from dataclasses import replace

import numpy as np

from lowgear.fleet.gears import Gear, Gears, GearSet
from lowgear.fleet.model import Objective, Sleep
from lowgear.gears.planning.setting import HostSetting
from lowgear.planning.clusters import clusters_of
from lowgear.planning.groups import like_servers
from tests.control.faultsim.fleets import BUSIEST, make_fleet

COMPRESSION = 20.0  # so that the rule comes down from a peak in under a minute
WAKE_SECONDS = 8.0  # real ones
_HOSTINGS = (
    [("web",)] * 5,
    [("web",)] * 5,
    [("api", "web")] * 5,
    [("api", "web"), ("web",), ("api", "web"), ("web",), ("web",)],
    [("web",), ("api",), ("web",), ("api",), ("web",)],  # two sets of gears
)


def random_fleet(chance):
    hosted = chance.choice(_HOSTINGS)[: chance.randint(3, 5)]
    hosting = {f"s{number}": names for number, names in enumerate(hosted, 1)}
    tops = chance.choice([[4.0], [4.0], [4.0, 6.0]])
    fleet = make_fleet(
        {name: chance.uniform(0.3, 1) for name in sorted({*sum(hosted, ())})},
        hosting,
        ["lb1", "lb2"][: chance.choice([1, 1, 2])],
        {name: chance.choice(tops) for name in hosting},
    )
    return _able_to_sleep(fleet, chance.choice(["random", "least-requests"]))


def like_hosts(count):
    hosting = {f"s{number}": ("web",) for number in range(1, count + 1)}
    return _able_to_sleep(make_fleet({"web": 1}, hosting), "least-requests")


def _able_to_sleep(fleet, balancing):
    """Its traffic is nine tenths of what all of its hosts hold."""
    sleep = Sleep(1.0, WAKE_SECONDS * COMPRESSION, 20.0)
    fleet = replace(
        fleet,
        applications=tuple(replace(a, slo=Objective(0.5, 0.05)) for a in fleet.applications),
        servers=tuple(replace(server, sleep=sleep) for server in fleet.servers),
        balancing=balancing,
    )
    held = min(each.gears[-1].holds[0] for each in gears_of(fleet).sets)
    return fleet.with_traffic(0.9 * held)


def gears_of(fleet):
    return Gears(fleet.balancing, tuple(map(_gear_set, clusters_of(fleet))))


def _gear_set(fleet):
    kinds, gears = like_servers(fleet), []
    order = [index for index, kind in enumerate(kinds) for _ in kind]
    rates = np.array([application.rate for application in fleet.applications])
    for size in range(1, len(order) + 1):
        counts = np.bincount(order[:size], minlength=len(kinds))
        for part in (0.5, 0.75, 1.0):
            speeds = part * np.array([kind[0].speed.max for kind in kinds])
            if (setting := HostSetting.even(fleet, kinds, counts, speeds)).serves_all:
                gears.append(_gear(fleet, setting, rates, part))
    applications = tuple(application.name for application in fleet.applications)
    names = tuple(tuple(server.name for server in kind) for kind in kinds)
    return GearSet(applications, names, (tuple(rates.tolist()),), tuple(gears), 0)


def _gear(fleet, setting, rates, part):
    # The simulation takes least requests at its worst, which is by the weights.
    level = replace(setting, fleet=replace(fleet, balancing="random")).saturation(rates)
    rows = zip(fleet.applications, setting.parts.tolist(), strict=True)
    return Gear(
        tuple(setting.counts.tolist()),
        tuple(setting.speeds.tolist()),
        {application.name: tuple(row) for application, row in rows},
        *[(BUSIEST * level,)] * 2,
        saturates=(level,),
        late_alone=0.0,
        power=0.0,
        power_per_rate=(part,) * len(rates),
        checks=(),
    )
