"""Chi-square tests for picks among three back ends, without SciPy, which is slow in the guest."""

import math
from collections import Counter

# The kernel's choice cannot be seeded, so a right router fails one test in a million.
SIGNIFICANCE = 1e-6
LAGS = (1, 2, 10)


def split_p_value(picks, shares):
    assert len(shares) == 3 and set(picks) <= set(shares)
    seen = Counter(picks)
    expected = {name: share * len(picks) for name, share in shares.items()}
    return math.exp(-_chi_square(seen, expected) / 2)  # two degrees of freedom


def independence_p_value(picks):
    """The least, over a few lags, for whether a pick tells anything about a later one."""
    return min(_independence(picks[:-lag], picks[lag:]) for lag in LAGS)


def _independence(earlier, later):
    rows, columns = Counter(earlier), Counter(later)
    assert len(rows) == len(columns) == 3
    expected = {(a, b): rows[a] * columns[b] / len(later) for a in rows for b in columns}
    half = _chi_square(Counter(zip(earlier, later, strict=True)), expected) / 2
    return math.exp(-half) * (1 + half)  # four degrees of freedom


def _chi_square(seen, expected):
    return sum((seen[key] - mean) ** 2 / mean for key, mean in expected.items())
