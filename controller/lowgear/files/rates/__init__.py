"""Recorded rates as people have them: CSV, Grafana's export, and Prometheus's JSON."""
