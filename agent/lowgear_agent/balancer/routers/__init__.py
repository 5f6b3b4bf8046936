"""What carries the traffic. Each router implements `router.Router`; `../options.py` picks one."""
