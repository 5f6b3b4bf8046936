"""The types of a fleet and a policy, which all the rest shares. `files` reads and writes them."""
