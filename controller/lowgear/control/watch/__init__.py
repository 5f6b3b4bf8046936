"""What the controller does unasked: it notices losses, outages and drift, and plans again."""
