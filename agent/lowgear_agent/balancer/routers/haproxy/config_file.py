"""The few facts that only HAProxy's files hold. They are read, and never written."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from lowgear_agent.balancer.routers.haproxy.runtime_api import RuntimeApi

_PROXIES = ("frontend", "backend", "listen")
_STICKY = ("cookie ", "stick on", "stick match", "use-server ", "option prefer-last-server")
_OTHER_SECTIONS = (
    *("global", "userlist", "peers", "resolvers", "mailers", "cache", "program", "ring"),
    *("http-errors", "log-forward", "fcgi-app", "crt-store", "traces", "acme"),
)


@dataclass(frozen=True)
class ConfigFiles:
    """Lines have single spaces and no comments. Both sides of an `.if` are there."""

    own: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by backend
    inherited: Mapping[str, Sequence[str]] = field(default_factory=dict)  # from its defaults
    frontends: Mapping[str, Sequence[str]] = field(default_factory=dict)  # with their defaults
    listens: Collection[str] = ()  # the backends that are frontends too
    unreadable: str = ""  # why, if they are

    def setting(self, backend: str, start: str) -> list[str]:
        """The lines that begin so: the backend's own, or else those of its defaults."""
        for lines in (self.own.get(backend, ()), self.inherited.get(backend, ())):
            if found := [line for line in lines if line.removeprefix("no ").startswith(start)]:
                return found
        return []

    def sticks_by(self, backend: str) -> str | None:
        """What keeps its clients on one server, whatever the weights."""
        for start in _STICKY:
            if any(line.startswith(start) for line in self.setting(backend, start)):
                return start.strip()
        return None


async def read_config(api: RuntimeApi, given: Sequence[Path]) -> ConfigFiles:
    """Without `given`, the files that HAProxy says it was started with."""
    paths = given or await _named_by_haproxy(api)
    try:
        files = [f for p in paths for f in (sorted(p.glob("*.cfg")) if p.is_dir() else [p])]
        texts = [file.read_text(errors="replace") for file in files]
    except OSError as error:
        return ConfigFiles(unreadable=f"{error.filename}: {error.strerror}")
    if not texts:
        return ConfigFiles(unreadable="HAProxy names no file")
    return parse_config(line for text in texts for line in text.splitlines())


def parse_config(lines: Iterable[str]) -> ConfigFiles:
    own: dict[str, list[str]] = {}
    inherited: dict[str, list[str]] = {}
    defaults: dict[str, list[str]] = {}
    frontends: dict[str, list[list[str]]] = {}
    listens = set()
    latest: list[str] = []
    section: list[str] = []
    for line in lines:
        if not (words := re.sub(r"(?<!\\)#.*", "", line).replace('"', "").replace("'", "").split()):
            continue
        kind, name = words[0], "".join(words[1:2])
        parent = defaults.get(words[-1], []) if words[-2:-1] == ["from"] else None
        if kind == "defaults":
            section = latest = defaults[name] = list(parent or ())
        elif kind in _PROXIES:
            section = [] if kind == "frontend" else own.setdefault(name, [])
            handed_down = latest if parent is None else parent
            if kind != "backend":
                frontends[name] = [handed_down, section]
            if kind != "frontend":
                inherited[name] = handed_down
            if kind == "listen":
                listens.add(name)
        elif kind in _OTHER_SECTIONS:
            section = []
        else:
            section.append(" ".join(words))
    joined = {name: list(chain(*parts)) for name, parts in frontends.items()}
    return ConfigFiles(own, inherited, joined, listens)


async def _named_by_haproxy(api: RuntimeApi) -> list[Path]:
    answer = await api.ask("show env HAPROXY_CFGFILES;show env PWD")
    variables = dict(line.split("=", 1) for line in answer.splitlines() if "=" in line)
    names = variables.get("HAPROXY_CFGFILES", "").split(";")
    return [Path(variables.get("PWD", "/"), name) for name in names if name]
