"""Small pieces of messages."""

from collections.abc import Collection

_MOST_NAMES = 5


def listed(names: Collection[str]) -> str:
    """Some names, in a line that stays short however many there are."""
    shown = ", ".join(sorted(names)[:_MOST_NAMES])
    return shown if len(names) <= _MOST_NAMES else f"{shown} and {len(names) - _MOST_NAMES} more"
