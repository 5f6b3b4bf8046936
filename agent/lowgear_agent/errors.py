"""The errors that end in one message, never in a traceback."""


class AgentError(Exception):
    """Something that the operator can mend. The message names the cause and the fix."""


class Rejected(AgentError):
    """An assignment that this agent cannot follow. The last good one stays in force."""
