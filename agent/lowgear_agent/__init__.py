"""The agent that sets CPU speeds on a host, or routes connections on a load balancer."""
