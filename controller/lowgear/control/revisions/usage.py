"""What the fleet used in some stretch of time. These field names are the store's format."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any


@dataclass(frozen=True)
class Usage:
    """Every figure is a sum, so that stretches can be joined and nothing is lost."""

    seconds: float = 0.0
    joules: float = 0.0  # modelled, as are all but the metered
    full_speed_joules: float = 0.0
    metered_joules: float = 0.0
    host_seconds: float = 0.0
    metered_host_seconds: float = 0.0
    asleep_host_seconds: float = 0.0
    shifts: int = 0
    wakes: int = 0
    # The part in which gears were only watched.
    watched_seconds: float = 0.0
    watched_joules: float = 0.0
    watched_joules_with_gears: float = 0.0
    # By application, those that were timed.
    requests: Mapping[str, int] = field(default_factory=dict)
    late: Mapping[str, int] = field(default_factory=dict)

    def plus(self, other: Usage) -> Usage:
        names = (each.name for each in fields(self))
        return Usage(**{name: _sum(getattr(self, name), getattr(other, name)) for name in names})


def _sum(one: Any, other: Any) -> Any:
    return dict(Counter(one) + Counter(other)) if isinstance(one, Mapping) else one + other
