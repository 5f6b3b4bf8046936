"""Pushes, roll-backs and drains on their way in: queued, planned or checked, and previewed."""
