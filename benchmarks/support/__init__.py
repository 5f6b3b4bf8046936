"""What the benchmarks share: fleets, a second simulator, timed commands and result tables."""
