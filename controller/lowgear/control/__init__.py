"""The controller: its store, its rollouts, its re-planning, and its gRPC services."""
