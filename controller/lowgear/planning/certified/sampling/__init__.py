"""Simulating servers under fixed shares: their traffic, run lengths, and estimates."""
