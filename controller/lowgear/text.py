"""Pieces of error messages."""

from __future__ import annotations

import difflib
from collections.abc import Collection

_LONGEST_QUOTE = 60
_LONGEST_LIST = 12


def quoted(value: object) -> str:
    """A user's value, short enough for one line of a message."""
    if isinstance(value, dict | list | tuple):
        return "a mapping" if isinstance(value, dict) else "a list"
    if value is None:
        return "an empty value"
    text = str(value)
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "..."
    return repr(text)


def escaped(text: str) -> str:
    """The text on one line, with its invisible characters spelt out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def as_percent(share: float) -> str:
    """With every digit that was typed, so that it can be typed again."""
    return f"{100 * share:.10g}%"


def describe_objective(threshold: float, violation: float) -> str:
    return f"threshold {threshold:.10g}, violation {as_percent(violation)}"


def describe_options(ladder: bool, smooth: bool, headroom: float) -> str:
    """Empty if none is asked for."""
    asked = {f"headroom {as_percent(headroom)}": headroom, "ladder": ladder, "smooth": smooth}
    return ", ".join(words for words, value in asked.items() if value)


def suggestion(word: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    by_folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word[:_LONGEST_QUOTE].casefold(), by_folded, n=1)
    if near:
        return f"Did you mean {quoted(by_folded[near[0]])}?"
    return f"Choose from {listed(known)}."


def listed(names: Collection[str]) -> str:
    shown = ", ".join(quoted(name) for name in list(names)[:_LONGEST_LIST])
    hidden = len(names) - _LONGEST_LIST
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown
