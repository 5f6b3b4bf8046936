"""Powers hosts on. Nothing here can power one off. Start at interface.py."""
