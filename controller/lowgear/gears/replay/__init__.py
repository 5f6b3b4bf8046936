"""What recorded rates would have cost under each strategy. Start at run.py."""
