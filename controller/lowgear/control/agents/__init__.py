"""The controller's side of each agent's stream: what was sent, answered and reported."""
