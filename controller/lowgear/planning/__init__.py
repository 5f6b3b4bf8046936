"""From a fleet to a policy."""
