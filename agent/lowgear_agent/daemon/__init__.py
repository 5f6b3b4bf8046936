"""What both roles share while `run` runs: the link, the saved assignment, sleep and metrics."""
