"""One set of Numba settings for every compiled loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

# Marks an index as never negative, which spares Numba its check for counting from the end.
at = np.uint64


def compiled(function: Callable[P, R], **options: bool) -> Callable[P, R]:
    """Compile without the GIL, so that threads run in parallel."""
    jit: Any = partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        result = jit(cache=True)(function)
    except RuntimeError:  # nowhere to write a cache, as for a service with no home folder
        result = jit()(function)
    return cast(Callable[P, R], result)


def compiled_in_place(function: Callable[P, R]) -> Callable[P, R]:
    """For a loop that slices arrays but makes none. See `inlined` for what that spares it."""
    return compiled(function, _nrt=False)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """For a helper of a compiled loop. It may not make arrays, or return them.

    `_nrt=False` stops Numba from counting references to the helper's arrays on every call, which
    takes about a tenth of the event loop's time.
    """
    jit = numba.njit(forceinline=True, error_model="numpy", _nrt=False)  # type: ignore[call-overload]
    return cast(Callable[P, R], jit(function))
