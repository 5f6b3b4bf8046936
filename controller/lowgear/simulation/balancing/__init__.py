"""The ways in which a simulated balancer picks a server for each request."""
