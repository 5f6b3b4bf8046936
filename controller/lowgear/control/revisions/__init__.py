"""A revision is one fleet with one policy. Here is its record, and what follows from it alone."""
