"""The planner with the simulator in the loop. docs/planning.md describes the method."""
