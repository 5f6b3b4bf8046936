"""The rule's memory as text, so that a restart forgets nothing."""

from __future__ import annotations

import json

from pydantic import TypeAdapter, ValidationError

from lowgear.gears.shifting.rule import Memory

_FORMAT = 1
_MEMORY = TypeAdapter(Memory)


def dump_memory(memory: Memory) -> str:
    """It has meaning only for the gears that it was learnt with."""
    return json.dumps({"format": _FORMAT, "memory": _MEMORY.dump_python(memory, mode="json")})


def restore_memory(text: str) -> Memory | None:
    """None if it is damaged, or from a later release. The rule then starts from the top."""
    try:
        saved = json.loads(text)
        return _MEMORY.validate_python(saved["memory"]) if saved["format"] == _FORMAT else None
    except (ValueError, TypeError, KeyError, ValidationError):
        return None
