"""The planner with the simulator in the loop. docs/reference/planning.md describes the method."""
