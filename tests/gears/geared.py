"""Small fleets with gears: planned ones, and one whose capacities are simply stated."""

from dataclasses import replace
from functools import cache

from lowgear.fleet.gears import Gear, GearSet
from lowgear.fleet.model import Gearing, Objective, PowerFormula, Sleep
from lowgear.gears.planning.planner import plan_gears
from lowgear.gears.table import GearTable
from tests.builders import application, exponential, fleet_of, server

SLEEP = Sleep(power=5.0, wake_time=120.0, wake_power=70.0)
SLO = Objective(1.0, 0.02)


def hosts(count, name="h", idle=50.0, sleep=SLEEP, cores=2, **changes):
    """At full speed, one with two cores does 40 of `traffic`'s requests a second."""
    power = PowerFormula(idle, 4.0, 3.0)
    one = server(name, 1.0, 2.0, (1.0, 1.5, 2.0), power=power, sleep=sleep, cores=cores, **changes)
    return [replace(one, name=f"{name}{number}") for number in range(count)]


def traffic(rate, name="web"):
    return application(exponential(1 / rate), exponential(0.1), name, SLO)


def fleet_with(applications, servers, balancing="least-requests", **gearing):
    fleet = fleet_of(applications, servers, threshold=None)
    return replace(fleet, balancing=balancing, gearing=Gearing(True, **{"spare": 0} | gearing))


FLEETS = {
    "pool": fleet_with([traffic(120)], hosts(4)),
    "shares": fleet_with([traffic(100)], hosts(4), "random"),
    "spare": fleet_with([traffic(80)], hosts(2) + hosts(1, "big", cores=4), spare=1),
    "unlike": fleet_with(
        [traffic(100)], hosts(1, "old", idle=150.0) + hosts(2, "new", sleep=None), "random"
    ),
    "active": fleet_with(
        [traffic(400)],
        [replace(h, power=replace(h.power, active=80.0, base=90.0)) for h in hosts(2, cores=16)],
    ),
    "mixed": fleet_with(
        [traffic(80, "day"), traffic(80, "night")], hosts(3, applications=("day", "night"))
    ),
}


@cache
def planned(name):
    return FLEETS[name], plan_gears(FLEETS[name], effort=0.2)


def stated(count=20, sleep=SLEEP, compression=1.0):
    """At speed x a host holds 16 x requests a second, so that 20 hold 640 at most."""
    fleet = fleet_with([traffic(1)], hosts(count, sleep=sleep))
    gears = tuple(
        Gear((n,), (x,), {"web": (1,)}, (16 * n * x,), (16 * n * x,), (20 * n * x,), 0, 0, (x,), ())
        for n in range(1, count + 1)
        for x in (1.0, 1.5, 1.75, 2.0)
    )
    names = tuple(host.name for host in fleet.servers)
    return GearTable(fleet, GearSet(("web",), (names,), ((1.0,),), gears, 0), compression)


def stated_kinds():
    """Four small hosts, and then two of four times the size. At full speed they hold 32 and 128."""
    small, large = hosts(4), hosts(2, "large", cores=8)
    gears = []
    for serving in [(1, 0), (2, 0), (3, 0), (4, 0), (4, 1), (4, 2)]:
        for x in (1.0, 2.0):
            holds = (16 * x * (serving[0] + 4 * serving[1]),)
            gears.append(
                Gear(serving, (x, x), {"web": (1, 4)}, holds, holds, holds, 0, 0, (x,), ())
            )
    kinds = tuple(tuple(host.name for host in kind) for kind in (small, large))
    gear_set = GearSet(("web",), kinds, ((1.0,),), tuple(gears), 0)
    return GearTable(fleet_with([traffic(1)], small + large), gear_set)
