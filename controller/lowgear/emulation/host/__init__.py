"""One emulated server: its CPU, the sysfs that its agent drives, and its service."""
