"""What must hold of the rule that acts on a missed objective."""

DETECTION = 32  # seconds: eight slices on the slow clock, and the time to report and to act


class LatencyChecks:
    def __init__(self, world):
        self.world = world
        self._ever_late = set()

    def note_event(self):
        self._ever_late.update(name for name, cause in self.world.lateness.items() if cause)

    def only_late_servers_are_hurried(self):
        assert self.world.state.hurried <= self._ever_late, "full speed, though nothing was late"

    def misses_are_met_with_full_speed(self, status, calm_for):
        """`calm_for` is how long nothing has happened, apart from what the controller did."""
        world, told = self.world, " ".join(status.warnings)
        seen = all(b.obeys and not b.is_old for b in world.balancers.values())
        if calm_for < DETECTION or not seen or world.disk_is_full or not status.revision:
            return
        loads = world.real_loads()
        for name, cause in world.lateness.items():
            host = world.servers[name]
            planned = any(a.name == name and a.planned_utilisation for a in status.agents)
            if (
                cause
                and planned
                and loads[name]
                and host.obeys
                and self._served_all_along(calm_for)
            ):
                assert not world.is_late(name) or f"server {name}" in told, (
                    f"{name} is late, untold"
                )
                # It may be on trial at its planned speed, but only after a whole probation.
                on_trial = cause == "speed" and calm_for > 2 * DETECTION
                assert host.speed == host.full_speed or on_trial, f"{name} is late, and slow"

    def _served_all_along(self, seconds):
        world = self.world
        latest = max(routes[0] for b in world.balancers.values() for routes in b.replaced[-1:])
        return world.now - latest >= min(seconds, DETECTION)
