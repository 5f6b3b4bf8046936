"""Seeded streams of requests: for a whole application, or for one server alone."""
