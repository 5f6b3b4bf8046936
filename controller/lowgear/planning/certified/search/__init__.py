"""Choosing the shares, on a surrogate that simulation corrects. rounds.py is the way in."""
