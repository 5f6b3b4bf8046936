"""Where the history and the state of the rollout are kept across restarts."""
