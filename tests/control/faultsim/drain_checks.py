"""What must hold of drains, and of servers that a rollout empties."""


class DrainChecks:
    def __init__(self, world):
        self.world = world

    def drained(self):
        """By server, the revision that drained it. Any later call to undrain it ends that."""
        world, since = self.world, {}
        for request in world.requests:
            for server, drained in request.drains.items():
                if not drained:
                    since.pop(server, None)
                elif world.outcome(request) == "applied":
                    since.setdefault(server, request.revision)
        waiting = (r for r in world.requests if not r.task.done())  # they may overtake a drain
        late = {s for request in waiting for s, drained in request.drains.items() if not drained}
        return {server: revision for server, revision in since.items() if server not in late}

    def nothing_uses_a_drained_server(self):
        """Not even as a standby, whatever is pushed, rolled back or lost."""
        for server, revision in self.drained().items():
            for balancer in self.world.balancers.values():
                if balancer.in_force and balancer.in_force.revision >= revision:
                    named = {b.server for route in balancer.routes for b in route.backends}
                    assert server not in named, (
                        f"{balancer.name} may use {server}, which is drained"
                    )

    def empty_means_empty(self, status):
        """`lowgear drain` returns on this, and the operator then stops the service."""
        world = self.world
        for agent in status.agents:
            if agent.state == "drained" and agent.HasField("open") and not agent.open:
                assert not world.real_loads()[agent.name], (
                    f"{agent.name} is not empty: it is in use"
                )
                for balancer in world.balancers.values():
                    assert agent.name not in balancer.open_on(), f"{agent.name} is not empty"
