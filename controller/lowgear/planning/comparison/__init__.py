"""What `lowgear compare` does: every strategy on one fleet, and on the same requests."""
