"""One set of Numba settings for every compiled loop."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile without the GIL, so that threads run in parallel."""
    try:
        result = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # nowhere to write a cache, as for a service with no home folder
        result = numba.njit(nogil=True, error_model="numpy")(function)
    return cast(Callable[P, R], result)
