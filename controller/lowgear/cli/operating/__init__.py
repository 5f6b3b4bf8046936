"""The commands that run a controller or speak to one."""
