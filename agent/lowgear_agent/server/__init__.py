"""The agent's role on a server: follow a speed assignment, and guard against overload."""
