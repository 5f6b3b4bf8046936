"""Exact simulation of processor-sharing servers."""
