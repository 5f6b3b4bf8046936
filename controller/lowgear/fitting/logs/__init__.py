"""Read request logs.

Text becomes batches of `lines`, which `wrappings` unwrap and one of the `formats` cuts into
columns. `detection` finds which of each apply, and `reading` turns the columns into requests.
"""
