"""The whole system on loopback, with emulated hosts."""
