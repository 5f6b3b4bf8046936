"""The planner with the simulator in the loop. docs/internals/method.md describes the method."""
