"""The balancer's side of the agent: check the back ends, and program a router with the draw."""
