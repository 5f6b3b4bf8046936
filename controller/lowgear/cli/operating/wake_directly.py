"""`lowgear wake` with no controller."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from lowgear.cli.operating.wake_outcome import Outcome
from lowgear.cli.output import say, warn
from lowgear.control.errors import StoreError
from lowgear.errors import InputError
from lowgear.text import quoted, suggestion


def wake_directly(
    power: Path, store: Path, named: Sequence[str], without_store: bool, pause: float
) -> Outcome:
    """With no names, all that the power file has."""
    import asyncio

    from lowgear.control.power.paced import power_on_paced
    from lowgear.control.power.power_file import load_power_file

    settings = load_power_file(power)
    for name in named:
        if name not in settings.wakers:
            hint = suggestion(name, settings.wakers) if settings.wakers else "Add it."
            raise InputError(f"{power} has no host {quoted(name)}, so none was woken. {hint}")
    drained = _drained(store, is_needed=not (named or without_store))
    wanted = named or list(settings.wakers)
    outcome = Outcome("power file", skipped={n: "it is drained" for n in wanted if n in drained})

    def tell(name: str, failure: str) -> None:
        say(f"{name}: {failure or 'the call to power on was made'}", stderr=True)
        if failure:
            outcome.failed[name] = failure
        else:
            outcome.waking.add(name)

    asyncio.run(power_on_paced(settings, [n for n in wanted if n not in drained], pause, tell))
    return outcome


def _drained(store: Path, *, is_needed: bool) -> frozenset[str]:
    from lowgear.control.store.drained import drained_servers

    try:
        return drained_servers(store)
    except StoreError as error:
        if is_needed:
            raise StoreError(
                f"{error} It tells which hosts are drained, and may be under repair, so none was "
                "woken. Give the right --store, name the servers, or add --without-store to wake "
                "them all."
            ) from error
        warn(f"{error} Waking them whether or not they are drained.")
        return frozenset()
