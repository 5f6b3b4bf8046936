"""The controller: its gRPC services, its store and its rollouts."""
