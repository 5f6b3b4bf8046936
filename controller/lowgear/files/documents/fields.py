"""The kinds of value in fleet and policy files, each with its check and its JSON Schema."""

from __future__ import annotations

import ipaddress
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

from lowgear.files import limits
from lowgear.files.decoding import UNDECODED
from lowgear.files.documents import units
from lowgear.files.documents.units import Quantity
from lowgear.fleet.model import Objective
from lowgear.text import quoted


class Section(BaseModel):
    """A mapping in a file. Its descriptions become the help that an editor shows."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    def build(self) -> Any:
        """The part of a fleet or a policy that the section describes."""
        raise NotImplementedError

    def values_for(self, kind: type, /, **given: object) -> dict[str, Any]:
        """A value for every field of the dataclass `kind`: the one given, or else its key's.

        A field with neither raises KeyError, so that a new one cannot be left at its default.
        """
        keys = vars(self)
        return given | {f.name: _built(keys[f.name]) for f in fields(kind) if f.name not in given}


def _built(value: object) -> object:
    if isinstance(value, list | tuple):
        return tuple(map(_built, value))
    return value.build() if isinstance(value, Section) else value


def parse_name(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError(f"expected a name, but found {quoted(value)}. Write text, in quotes.")
    if UNDECODED in value:
        raise ValueError(f"{quoted(value)} is in a legacy code page. Save the file as UTF-8.")
    if not value.isprintable() or value != value.strip():
        raise ValueError(f"{quoted(value)} has invisible characters or outer spaces. Remove them.")
    if len(value) > limits.NAME_LENGTH:
        raise ValueError(f"a name may have at most {limits.NAME_LENGTH} characters.")
    return value


def _parse_address(value: object) -> str:
    try:
        if isinstance(value, str) and "%" not in value:
            return str(ipaddress.ip_address(value))
    except ValueError:
        pass
    raise ValueError(
        f"{quoted(value)} is not an IP address. Write one such as 192.0.2.7 or 2001:db8::7, "
        "with no port. Host names are not looked up."
    )


def _above_zero(quantity: Quantity, *, or_zero: bool = False) -> PlainValidator:
    def parse(value: object) -> float:
        number = quantity.parse(value)
        if number > 0 or (or_zero and number == 0):
            return number
        least = "0 or more" if or_zero else "above 0"
        raise ValueError(f"must be {least}, but is {quoted(value)}.")

    return PlainValidator(parse)


def _parse_headroom(value: object) -> float:
    share = units.SHARE.parse(value)
    if 0 <= share <= limits.HEADROOM:
        return share
    raise ValueError(
        f"must be from 0 to {limits.HEADROOM}, but is {quoted(value)}. "
        "Write 20% or 0.2 for a fifth more traffic."
    )


def _number_schema(quantity: Quantity, **bounds: float) -> WithJsonSchema:
    unit = "|".join(quantity.units)
    pattern = rf"^{units.NUMBER_PATTERN}\s*({unit})?$"
    return WithJsonSchema({"type": ["number", "string"], "pattern": pattern, **bounds})


def _whole_up_to(most: int, least: int = 1) -> Callable[[object], int]:
    def parse(value: object) -> int:
        number = units.parse_whole(value)
        if not least <= number <= most:
            raise ValueError(f"must be between {least} and {most:,}, but is {quoted(value)}.")
        return number

    return parse


def _whole_schema(most: int, least: int = 1) -> WithJsonSchema:
    return WithJsonSchema({"type": "integer", "minimum": least, "maximum": most})


Name = Annotated[
    str,
    PlainValidator(parse_name),
    WithJsonSchema({"type": "string", "minLength": 1, "maxLength": limits.NAME_LENGTH}),
]
Address = Annotated[str, PlainValidator(_parse_address), WithJsonSchema({"type": "string"})]
Port = Annotated[int, PlainValidator(_whole_up_to(65535)), _whole_schema(65535)]
Cores = Annotated[int, PlainValidator(_whole_up_to(limits.CORES)), _whole_schema(limits.CORES)]
Workers = Annotated[
    int, PlainValidator(_whole_up_to(limits.WORKERS)), _whole_schema(limits.WORKERS)
]
Count = Annotated[int, PlainValidator(_whole_up_to(limits.SERVERS)), _whole_schema(limits.SERVERS)]
Hosts = Annotated[
    int, PlainValidator(_whole_up_to(limits.SERVERS, 0)), _whole_schema(limits.SERVERS, 0)
]
Positive = Annotated[
    float, _above_zero(units.NUMBER), _number_schema(units.NUMBER, exclusiveMinimum=0)
]
NotNegative = Annotated[
    float, _above_zero(units.NUMBER, or_zero=True), _number_schema(units.NUMBER, minimum=0)
]
Duration = Annotated[
    float, _above_zero(units.DURATION), _number_schema(units.DURATION, exclusiveMinimum=0)
]
Delay = Annotated[
    float, _above_zero(units.DURATION, or_zero=True), _number_schema(units.DURATION, minimum=0)
]
Speed = Annotated[float, _above_zero(units.SPEED), _number_schema(units.SPEED, exclusiveMinimum=0)]
Watts = Annotated[
    float, _above_zero(units.POWER, or_zero=True), _number_schema(units.POWER, minimum=0)
]
Work = Annotated[float, _above_zero(units.WORK), _number_schema(units.WORK, exclusiveMinimum=0)]
Violation = Annotated[
    float,
    PlainValidator(units.parse_violation),
    _number_schema(units.SHARE, exclusiveMinimum=0, exclusiveMaximum=1),
]
Headroom = Annotated[
    float,
    PlainValidator(_parse_headroom),
    _number_schema(units.SHARE, minimum=0, maximum=limits.HEADROOM),
]


class ObjectiveSection(Section):
    """A tail-latency objective."""

    threshold: Duration = Field(description="A request that takes this long is late: 120ms.")
    violation: Violation = Field(description="The share of requests that may be late: 1%.")

    def build(self) -> Objective:
        return Objective(**self.values_for(Objective))
