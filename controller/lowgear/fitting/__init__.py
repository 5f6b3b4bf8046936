"""Turn request logs into the applications of a fleet file."""
