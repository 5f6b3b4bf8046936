"""What the controller and the agent share: the protocol, and the channel settings of both."""
