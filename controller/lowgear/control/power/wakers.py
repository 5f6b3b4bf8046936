"""Makes a host's waker from its entry in the power file."""

from __future__ import annotations

import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from lowgear.control.power.bmc import Bmc
from lowgear.control.power.command import Command
from lowgear.control.power.fingerprint import Fingerprints
from lowgear.control.power.sections import HostSection
from lowgear.control.power.wake_on_lan import WakeOnLan
from lowgear.files.documents.document import Place, Problem

Call = Callable[[], Awaitable[None]]

_METHODS = ("redfish", "ipmi", "wake_on_lan", "command")
_LIBRARIES = {"redfish": "sushy", "ipmi": "pyghmi", "wake_on_lan": "wakeonlan"}
_LOGIN = ("address", "username", "password")
_REQUIRED = {"redfish": _LOGIN, "ipmi": _LOGIN, "wake_on_lan": ("mac",)}


@dataclass(frozen=True, repr=False)
class HostWaker:
    fingerprint: str
    wake: Call
    ready: Call | None

    async def power_on(self) -> None:
        await self.wake()

    async def check_caught_up(self) -> None:
        if self.ready:
            await self.ready()


class WakerMaker:
    """Raises Problem. It checks what hosts share only once, as there may be thousands."""

    def __init__(self, defaults: HostSection, folder: Path) -> None:
        self._defaults = defaults
        self._folder = folder
        self._fingerprints = Fingerprints()
        self._libraries: set[str] = set()
        self._authorities: set[Path] = set()

    def make(self, name: str, host: HostSection) -> HostWaker:
        method = self._method_of(name, host)
        merged = _merged(self._defaults, host)
        variables = (self._defaults.environment or {}) | (host.environment or {})
        environment = variables | {"LOWGEAR_SERVER": name}
        wake: Call
        if method == "command":
            wake = Command("wake", merged["command"], environment, merged["timeout"])
            public: object = sorted(variables)
            secrets = [*merged["command"], *(variables[key] for key in sorted(variables))]
        else:
            settings = _merged(getattr(self._defaults, method), getattr(host, method))
            wake = self._by_library(name, host, method, settings, merged["timeout"])
            # Without the keys that are unset, so that a key added one day voids no proof.
            public = {k: v for k, v in settings.items() if v is not None and k != "password"}
            secrets = [] if settings["password"] is None else [settings["password"]]
        ready = None
        if merged["ready"]:
            ready = Command("ready", merged["ready"], environment, merged["ready_timeout"])
        fingerprint = self._fingerprints.of([method, merged["timeout"], public], secrets)
        return HostWaker(fingerprint, wake, ready)

    def _method_of(self, name: str, host: HostSection) -> str:
        own = [method for method in _METHODS if getattr(host, method) is not None]
        if len(own) > 1:
            cause = f"a host is woken in one way, but this also has '{own[0]}'. Keep one."
            raise Problem(("hosts", name, own[1]), cause)
        # The other ways need an address, which no two hosts share.
        if not own and not self._defaults.command:
            raise Problem(
                ("hosts", name),
                "nothing says how to wake it. Add 'redfish', 'ipmi', 'wake_on_lan' or 'command'.",
            )
        return own[0] if own else "command"

    def _by_library(
        self, name: str, host: HostSection, method: str, settings: dict[str, Any], seconds: float
    ) -> Call:
        place: Place = ("hosts", name, method)
        for key in _REQUIRED[method]:
            if settings[key] is None:
                raise Problem(place, f"the key '{key}' is missing. Add it here, or in 'defaults'.")
        if (library := _LIBRARIES[method]) not in self._libraries and not find_spec(library):
            raise Problem(
                place,
                f"this needs the Python package {library}, which is not installed. "
                "Install Lowgear with its extra 'power', as in: pip install '.[power]'",
            )
        self._libraries.add(library)
        if method == "wake_on_lan":
            return WakeOnLan(**settings)
        if method == "redfish" and settings["verify"]:
            if settings["address"].startswith("http:"):
                raise Problem(
                    (*place, "address"),
                    "http would send the password in the clear. Use https, or add 'verify: false'.",
                )
            if settings["ca"] is not None:
                owner = place if host.redfish and host.redfish.ca else ("defaults", method)
                settings = settings | {"ca": self._authority(settings["ca"], (*owner, "ca"))}
        return Bmc(method, settings, seconds)

    def _authority(self, file: str, place: Place) -> str:
        path = self._folder / file
        if path not in self._authorities:
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
            except ssl.SSLError:
                raise Problem(place, "this file has no certificate. Give one as PEM.") from None
            except OSError as error:
                cause = f"this file cannot be read: {error.strerror}. Give its absolute path."
                raise Problem(place, cause) from None
            self._authorities.add(path)
        return str(path)


def _merged(defaults: Any, own: Any) -> dict[str, Any]:
    """Every key of a section: the host's own value, or else that of the defaults."""
    given = {key: getattr(own, key) for key in own.model_fields_set}
    return {**vars(own if defaults is None else defaults), **given}
