"""The fleet and policy types, and reading them."""
