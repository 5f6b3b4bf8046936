"""Numbers as people type them: `120ms`, `2.4 GHz`, `1%`, `1e-3`."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

from lowgear.files import limits
from lowgear.text import quoted

NUMBER_PATTERN = r"[+-]?(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?"
_NUMBER_AND_UNIT = re.compile(rf"({NUMBER_PATTERN})\s*([^\W\d_]*|%)")


@dataclass(frozen=True)
class Quantity:
    """A kind of number. `units` gives each unit's size in the unit that a bare number has."""

    description: str
    units: Mapping[str, str]

    def parse(self, value: object) -> float:
        """Raise ValueError, with a message for the user, unless `value` is such a number."""
        number = value if type(value) is float else self._from_text(value)
        if limits.SMALLEST <= abs(number) <= limits.LARGEST or number == 0:
            return number
        if math.isnan(number):
            raise ValueError(f"NaN is not a number. Write {self.description}.")
        raise ValueError(
            f"{quoted(value)} is out of range. "
            f"Keep numbers between {limits.SMALLEST:g} and {limits.LARGEST:g}."
        )

    def _from_text(self, value: object) -> float:
        text = str(value).strip() if isinstance(value, str | int | float) else ""
        match = _NUMBER_AND_UNIT.fullmatch(text)
        if not match:
            comma = " Use a point for decimals, and no comma." if "," in text else ""
            raise ValueError(f"expected {self.description}, but found {quoted(value)}.{comma}")
        digits, unit = match.groups()
        # Decimal arithmetic makes 120ms exactly the number that 0.12 is.
        return float(Decimal(digits) * Decimal(self._size_of(unit))) if unit else float(digits)

    def _size_of(self, unit: str) -> str:
        for known, size in self.units.items():
            if known.casefold() == unit.casefold():
                return size
        choices = f"Use {', '.join(self.units)} or none." if self.units else "Leave it out."
        raise ValueError(
            f"expected {self.description}, but found the unit {quoted(unit)}. {choices}"
        )


NUMBER = Quantity("a number such as 2 or 1e-3", {})
SHARE = Quantity("a share such as 0.05 or 5%", {"%": "0.01"})
DURATION = Quantity(
    "a time such as 0.12 or 120ms",
    {"ns": "1e-9", "us": "1e-6", "µs": "1e-6", "ms": "1e-3", "s": "1", "min": "60", "h": "3600"},
)
SPEED = Quantity("a speed such as 2.4 or 2.4 GHz", {"kHz": "1e-6", "MHz": "1e-3", "GHz": "1"})
POWER = Quantity("a power such as 80 or 80 W", {"W": "1", "kW": "1000"})
WORK = Quantity(
    "an amount of work such as 0.04 or 40 Mcycles (CPU seconds times GHz)",
    {"Mcycles": "1e-3", "Gcycles": "1"},
)


def parse_violation(value: object) -> float:
    """The share of requests that may be late."""
    share = SHARE.parse(value)
    if 0 < share < 1:
        return share
    bare = 1 <= share < 100 and "%" not in str(value)
    hint = f"Did you mean {share:g}%?" if bare else "Write a share such as 0.01 or 1%."
    raise ValueError(f"the late share must lie between 0 and 1, but is {quoted(value)}. {hint}")


def parse_whole(value: object) -> int:
    if type(value) is int:
        return value
    number = Quantity("a whole number", {}).parse(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, but found {quoted(value)}.")
    return int(number)
