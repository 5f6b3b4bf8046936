"""The errors that a user can act on. The command line prints them without a traceback."""


class LowgearError(Exception):
    """A failure whose message gives the cause and the fix."""


class InputError(LowgearError):
    """A file or an argument is wrong."""


class PlanningError(LowgearError):
    """No plan was found. That alone does not prove that none exists."""


class InfeasibleError(PlanningError):
    """No plan can exist."""
