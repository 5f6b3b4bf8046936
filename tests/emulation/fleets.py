"""Small fleets for the tests of the emulation's parts."""

from lowgear.fleet.model import (
    Application,
    Distribution,
    PowerFormula,
    Renewal,
    Server,
    SpeedRange,
)


def server(name="s", *, speed=None, power=None, applications=("app",), **others):
    speed = speed or SpeedRange(1, 4)
    return Server(name, speed, power or PowerFormula(10, 1, 3), applications, **others)


def application(name="app", *, rate=1.0, work=1.0, slo=None):
    gaps, sizes = Distribution("exponential", 1 / rate, 1), Distribution("exponential", work, 1)
    return Application(name, Renewal(gaps, sizes), slo)
