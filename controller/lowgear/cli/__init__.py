"""The `lowgear` command. Commands import heavy modules only when they run."""
