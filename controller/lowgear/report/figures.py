"""Numbers as the report spells them: about three digits, which is all that a model earns."""

from __future__ import annotations

import math


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else plain(value, 3)


def plain(value: float, digits: int) -> str:
    """That many significant digits, without an exponent or trailing zeros."""
    if not value:
        return "0"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def percent(share: float, digits: int = 3) -> str:
    return f"{plain(100 * share, digits)}%"


def seconds(value: float) -> str:
    return f"{number(1000 * value)} ms" if 0 < value < 1 else f"{number(value)} s"
