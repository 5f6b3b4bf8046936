"""The last stage: test a draft on new random numbers, stress it, and write its policy."""
