"""Lowgear."""
