"""CSV as people save it, and the numbers, dates and times in its cells."""
