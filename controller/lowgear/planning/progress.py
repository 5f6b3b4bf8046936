"""How planning says what it is doing."""

from collections.abc import Callable

Progress = Callable[[str, float], None]  # the stage, and the share of the whole job that is done


def quietly(stage: str, done: float) -> None:
    """Report nothing."""


def between(progress: Progress, start: float, end: float, stage: str = "") -> Progress:
    """The progress of a part of a job, as the progress of the whole, under one name if given."""
    return lambda own, done: progress(stage or own, start + (end - start) * done)
