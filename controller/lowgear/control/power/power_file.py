"""Reads the private file that says how each host is woken. No error quotes a value from it."""

from __future__ import annotations

import os
import stat
from pathlib import Path

from lowgear.control.power import sections
from lowgear.control.power.interface import PowerSettings
from lowgear.control.power.sections import FORMAT, HostSection, PowerSection
from lowgear.control.power.wakers import WakerMaker
from lowgear.errors import InputError
from lowgear.files.documents.document import Place, Problem, read_document
from lowgear.files.documents.fields import parse_name
from lowgear.files.documents.validation import check_format, validate

_KEYS = {
    *PowerSection.model_fields,
    *HostSection.model_fields,
    *sections.RedfishSection.model_fields,
    *sections.IpmiSection.model_fields,
    *sections.WakeOnLanSection.model_fields,
}


def load_power_file(path: str | Path) -> PowerSettings:
    """Raise InputError if anything is wrong. It calls no host, and runs no command."""
    path = Path(path)
    _check_private(path)
    document = read_document(path, private=True)
    with document.explaining():
        try:
            return _settings(document.data, path.absolute().parent)
        except Problem as problem:
            raise Problem(problem.place, str(problem), named=_safe_part(problem.place)) from None


def _settings(data: object, folder: Path) -> PowerSettings:
    if isinstance(data, dict):
        check_format(data, FORMAT, private=True)
    top = validate(PowerSection, data, private=True)
    maker = WakerMaker(top.defaults or HostSection(), folder)
    wakers = {}
    for name, host in (top.hosts or {}).items():
        try:
            parse_name(name)
        except ValueError:
            cause = "this is not a server's name. Write it as the fleet file does."
            raise Problem(("hosts", name), cause) from None
        wakers[name] = maker.make(name, host or HostSection())
    return PowerSettings(wakers, top.at_once, top.cycles_a_day)


def _safe_part(place: Place) -> Place:
    """Stop before a key that is not ours: a slip in the quotes makes a key out of a password."""
    for depth, step in enumerate(place):
        is_host = depth == 1 and place[0] == "hosts" and ":" not in str(step)
        if not (is_host or step in _KEYS):
            return place[:depth]
    return place


def _check_private(path: Path) -> None:
    try:
        mode = path.stat().st_mode
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    forbidden = stat.S_IRGRP | stat.S_IWGRP | stat.S_IROTH | stat.S_IWOTH
    # systemd lets the service's user read a credential by an ACL, which shows as the group's bit.
    if (folder := os.environ.get("CREDENTIALS_DIRECTORY")) and path.parent == Path(folder):
        forbidden &= ~stat.S_IRGRP
    if mode & forbidden and not stat.S_ISDIR(mode):
        raise InputError(
            f"{path} holds passwords and commands, but others than its owner may read or write it. "
            f"Run: chmod 600 {path}"
        )
