"""Setting CPU speeds through cpufreq, and putting back what was there."""
