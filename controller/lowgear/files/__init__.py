"""All that reads or writes a user's file: fleets, policies, traces, and the snapshot of a push."""
