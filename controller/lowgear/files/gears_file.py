"""The gears file: JSON that `plan --gears` writes. It is not meant to be edited."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from lowgear.errors import InputError
from lowgear.files import atomic
from lowgear.files.documents.document import Document, read_document
from lowgear.files.documents.validation import check_format
from lowgear.fleet.fingerprint import power_fingerprint
from lowgear.fleet.gears import Gears
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy

FORMAT = 1
_GEARS = TypeAdapter(Gears)


def gears_to_json(fleet: Fleet, gears: Gears) -> dict[str, Any]:
    content = _GEARS.dump_python(gears, mode="json", exclude_none=True)
    return {"format": FORMAT, "fingerprint": _fingerprint(fleet, content), **content}


def save_gears(fleet: Fleet, gears: Gears, path: Path) -> None:
    atomic.write_text(path, json.dumps(gears_to_json(fleet, gears), allow_nan=False) + "\n")


def load_gears(path: Path, fleet: Fleet) -> Gears:
    return checked_gears(read_document(path), fleet, str(path))


def gears_from_json(content: object) -> Gears:
    """Of gears that were checked when they were stored."""
    return _GEARS.validate_python(content)


def checked_gears(document: Document, fleet: Fleet, path: str) -> Gears:
    if not (isinstance(document.data, dict) and "sets" in document.data):
        raise InputError(
            f"{path} holds no gears. Make them with: lowgear plan FLEET --gears -o FILE"
        )
    with document.explaining():
        check_format(document.data, FORMAT)
    try:
        gears = gears_from_json(document.data)
        is_intact = gears_to_json(fleet, gears)["fingerprint"] == document.data.get("fingerprint")
    except ValidationError:
        is_intact = False
    if not is_intact:
        raise InputError(
            f"The gears in {path} are not certified for this fleet: it, its flags or they have "
            "changed since. Plan them again, or leave the file out."
        )
    return gears


def _fingerprint(fleet: Fleet, content: dict[str, Any]) -> str:
    """Of the gears, and of all in the fleet that decides latency or power."""
    hosted = {
        application.name: {s.name: 1 for s in fleet.servers if application.name in s.applications}
        for application in fleet.applications
    }
    speeds = {server.name: server.speed.max for server in fleet.servers}
    everything = power_fingerprint(fleet, Policy("gears", None, hosted, speeds, weights=hosted))
    steps = {server.name: [float(x) for x in server.speed.steps] for server in fleet.servers}
    text = json.dumps([everything, steps, content], sort_keys=True)
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()
