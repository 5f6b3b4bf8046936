"""Following the load: gears, the decision to shift between them, and replay.

Nothing here reads a clock or speaks gRPC, so the controller can run the code that replay has tried.
"""
