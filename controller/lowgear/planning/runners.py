"""Where trials run. A trial carries its own seed, so every runner gives the same results."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

from lowgear.errors import PlanningError
from lowgear.simulation.schedule import cpu_count

if TYPE_CHECKING:
    from distributed import Client

MOST_DASK_TASKS = 256

Tick = Callable[[float], None]  # is told the share that is done
Result = TypeVar("Result", covariant=True)


class Runnable(Protocol[Result]):
    """A trial of one server, or of a pool."""

    @property
    def cost(self) -> float: ...

    def run(self, abandoned: threading.Event | None = None) -> Result: ...


class Runner(Protocol):
    def __call__(self, trials: Sequence[Runnable[Result]], tick: Tick) -> list[Result]:
        """Give the results in order."""


def run_in_threads(trials: Sequence[Runnable[Result]], tick: Tick) -> list[Result]:
    pool, abandoned = ThreadPoolExecutor(cpu_count()), threading.Event()
    try:
        # The longest go first, so that no thread is left working alone at the end.
        order = sorted(range(len(trials)), key=lambda index: -trials[index].cost)
        futures = {index: pool.submit(trials[index].run, abandoned) for index in order}
        for finished, future in enumerate(futures.values(), 1):
            future.result()
            tick(finished / len(trials))
        return [futures[index].result() for index in range(len(trials))]
    finally:
        abandoned.set()  # so that Ctrl-C need not wait for a long trial
        pool.shutdown(cancel_futures=True)


def _run_on_dask(client: Client, trials: Sequence[Runnable[Result]], tick: Tick) -> list[Result]:
    """Dask runs a task again when the worker that held it dies."""
    size = len(trials) // MOST_DASK_TASKS + 1
    chunks = [list(trials[start : start + size]) for start in range(0, len(trials), size)]
    results: list[Result] = []
    for future in client.map(run_trials, chunks, pure=False):
        try:
            results += future.result()
        except Exception as error:  # whatever a worker raised is raised again here
            raise PlanningError(
                f"The Dask cluster failed a simulation: {error!r}. Check that it is still "
                "running, and that every worker has this version of Lowgear."
            ) from error
        tick(len(results) / len(trials))
    return results


def run_trials(trials: list[Runnable[Result]]) -> list[Result]:
    return [trial.run() for trial in trials]


@contextmanager
def open_runner(scheduler: str | None) -> Iterator[Runner]:
    """This machine's threads, or the Dask cluster with that scheduler."""
    if scheduler is None:
        yield run_in_threads
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise PlanningError("--scheduler needs Dask. Run: pip install distributed") from error
    try:
        client = Client(scheduler, timeout=5, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PlanningError(
            f"Cannot reach a Dask scheduler at {scheduler}: {error}. Check the address, or leave "
            "out --scheduler to plan on this machine."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError as error:
            raise PlanningError(
                f"The Dask cluster at {scheduler} has no workers. Start some with `dask worker`."
            ) from error
        yield partial(_run_on_dask, client)
