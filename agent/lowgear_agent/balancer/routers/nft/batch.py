"""The one transaction that turns the table as it is into the table as it should be. No I/O."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from lowgear_agent.balancer.routers.nft.rules import Chains, Json

TABLE = "lowgear"

_TABLE: Json = {"table": {"family": "inet", "name": TABLE}}
REMOVAL: list[Json] = [{"add": _TABLE}, {"delete": _TABLE}]  # succeeds if it is gone already


def update(old: Chains, new: Chains) -> list[Json]:
    """Touch only the chains that differ, so that other sequences keep their place."""
    changed = {name: chain for name, chain in new.items() if old.get(name) != chain}
    stale = [name for name in old if name not in new]
    return [
        *_declare({name: chain for name, chain in changed.items() if name not in old}),
        *(_command("flush", "chain", name=name) for name in [*changed, *stale]),
        *_fill(changed),
        *_delete(stale, [name for name in stale if old[name].counted]),
    ]


def rebuild(chains: Collection[str], counters: Collection[str], new: Chains) -> list[Json]:
    """For a table of unknown content. Deleting it instead would unhook NAT for a moment."""
    return [
        {"add": _TABLE},
        {"flush": _TABLE},
        *_declare(new),
        *_fill(new),
        *_delete([n for n in chains if n not in new], [n for n in counters if n not in new]),
    ]


def _declare(chains: Chains) -> Iterator[Json]:
    for name, chain in chains.items():
        yield _command("add", "chain", name=name, **chain.hook)
        if chain.counted:
            yield _command("add", "counter", name=name)  # one that exists keeps its count


def _fill(chains: Chains) -> Iterator[Json]:
    for name, chain in chains.items():
        for rule in chain.rules:
            yield _command("add", "rule", chain=name, expr=rule)


def _delete(chains: Collection[str], counters: Collection[str]) -> Iterator[Json]:
    yield from (_command("delete", "chain", name=name) for name in chains)
    yield from (_command("delete", "counter", name=name) for name in counters)


def _command(verb: str, kind: str, /, **fields: object) -> Json:
    return {verb: {kind: {"family": "inet", "table": TABLE, **fields}}}
