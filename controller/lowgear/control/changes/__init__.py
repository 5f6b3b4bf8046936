"""Pushes and roll-backs on their way in: queued, planned or checked, and previewed."""
