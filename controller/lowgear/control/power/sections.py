"""The shape of a power file. Any value in it may be a password, so no check here quotes one.

Every key of a host is optional, since the defaults may give it.
"""

import ipaddress
import re
from collections.abc import Callable
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import PlainValidator

from lowgear.control.power.interface import PowerSettings
from lowgear.files import limits
from lowgear.files.decoding import UNDECODED
from lowgear.files.documents import units
from lowgear.files.documents.fields import Section

FORMAT = 1
_LONGEST_SECONDS = 3600
_HOST_NAME = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?", re.ASCII)


def _expecting(wanted: str, parse: Callable[[Any], object]) -> PlainValidator:
    """`parse` refuses a value by returning None, or by a ValueError, whose text is dropped."""

    def check(value: object) -> object:
        try:
            if (parsed := parse(value)) is not None:
                return parsed
        except ValueError:
            pass
        raise ValueError(f"expected {wanted}.")

    return PlainValidator(check)


def _whole(least: int, most: int) -> PlainValidator:
    def parse(value: object) -> int | None:
        return number if least <= (number := units.parse_whole(value)) <= most else None

    return _expecting(f"a whole number from {least} to {most:,}", parse)


def _seconds(value: object) -> float | None:
    return seconds if 0 < (seconds := units.DURATION.parse(value)) <= _LONGEST_SECONDS else None


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("expected text. Put it in single quotes.")
    if re.search(f"[\0{UNDECODED}\ud800-\udfff]", value):
        raise ValueError("this has a character that cannot be read. Save the file as UTF-8.")
    return value


def _ipmi_text(most: int) -> PlainValidator:
    def parse(value: object) -> str:
        if len((text := _text(value)).encode()) > most:
            raise ValueError(f"IPMI allows at most {most} bytes here.")
        return text

    return PlainValidator(parse)


def _ip_address(value: object) -> str:
    return str(ipaddress.ip_address(_text(value)))


def _host(value: object) -> str:
    return text if _HOST_NAME.fullmatch(text := _text(value)) else _ip_address(text)


def _url(value: object) -> str | None:
    text = _text(value)
    if text.count(":") > 1 and not re.search(r"[/\[]", text):
        text = f"[{text}]"
    url = urlsplit(text if "://" in text else f"https://{text}")
    _host(url.hostname)
    is_root = url.path.rstrip("/") in ("", "/redfish", "/redfish/v1") and not url.query
    if url.scheme in ("http", "https") and is_root and url.port != 0 and "@" not in url.netloc:
        return f"{url.scheme}://{url.netloc}"
    return None


def _six_bytes(value: object) -> str | None:
    digits = re.sub(r"[-:.]", "", _text(value)).lower()
    return digits if re.fullmatch(r"[0-9a-f]{12}", digits) else None


def _arguments(value: object) -> tuple[str, ...]:
    if not (isinstance(value, list) and value and value[0]):
        raise ValueError(
            "expected a program and its arguments as a list, such as [/usr/local/bin/wake, --now]. "
            "No shell is used; for one, write [sh, -c, '...']."
        )
    if not all(isinstance(word, str) for word in value):
        raise ValueError("each argument must be text. Put it in single quotes.")
    return tuple(map(_text, value))


def _variable(value: object) -> str | None:
    return text if re.fullmatch(r"[A-Za-z_]\w*", text := _text(value), re.ASCII) else None


Text = Annotated[str, PlainValidator(_text)]
Port = Annotated[int, _whole(1, 65535)]
Seconds = Annotated[float, _expecting("a time above 0 and up to 1h, such as 30s", _seconds)]
IpAddress = Annotated[str, _expecting("an IP address such as 192.0.2.255", _ip_address)]
Host = Annotated[str, _expecting("a host name or an IP address. A port goes in 'port'", _host)]
Url = Annotated[
    str,
    _expecting(
        "an address such as bmc.example.com or https://192.0.2.7:8443, with no user and no path",
        _url,
    ),
]
SixBytes = Annotated[str, _expecting("six bytes, such as 00:00:5e:00:53:01", _six_bytes)]
Arguments = Annotated[tuple[str, ...], PlainValidator(_arguments)]
Variable = Annotated[str, _expecting("a variable's name and its value, as in NAME: 'x'", _variable)]


class PrivateSection(Section):
    def __repr_args__(self) -> list[tuple[str, object]]:
        return []


class RedfishSection(PrivateSection):
    address: Url | None = None
    username: Text | None = None
    password: Text | None = None
    system: Text | None = None
    ca: Text | None = None
    verify: bool = True


class IpmiSection(PrivateSection):
    address: Host | None = None
    port: Port = 623
    username: Annotated[str, _ipmi_text(16)] | None = None
    password: Annotated[str, _ipmi_text(20)] | None = None


class WakeOnLanSection(PrivateSection):
    mac: SixBytes | None = None
    broadcast: IpAddress = "255.255.255.255"
    port: Port = 9
    source: IpAddress | None = None
    password: SixBytes | None = None


class HostSection(PrivateSection):
    redfish: RedfishSection | None = None
    ipmi: IpmiSection | None = None
    wake_on_lan: WakeOnLanSection | None = None
    command: Arguments | None = None
    timeout: Seconds = 30.0
    ready: Arguments | None = None
    ready_timeout: Seconds = 60.0
    environment: dict[Variable, Text] | None = None


class PowerSection(PrivateSection):
    format: object = FORMAT
    at_once: Annotated[int, _whole(1, limits.SERVERS)] = PowerSettings.at_once
    cycles_a_day: Annotated[int, _whole(1, 100_000)] = PowerSettings.cycles_a_day
    defaults: HostSection | None = None
    hosts: dict[str, HostSection | None] | None
