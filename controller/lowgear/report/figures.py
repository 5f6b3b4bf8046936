"""Numbers as the report spells them: about three digits, since a model is no more precise."""

from __future__ import annotations

from lowgear.text import significant


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else significant(value, 3)


def seconds(value: float) -> str:
    return f"{number(1000 * value)} ms" if 0 < value < 1 else f"{number(value)} s"
