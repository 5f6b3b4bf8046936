"""How a server works through the requests that it is given."""
