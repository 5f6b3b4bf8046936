"""Check a document against its sections, and put the first fault in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeVar, get_args, get_origin

from pydantic import ValidationError

from lowgear.files.documents.document import Place, Problem
from lowgear.files.documents.fields import Section
from lowgear.text import quoted, suggestion

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

S = TypeVar("S", bound=Section)

_EXPECTED = {
    "model_type": "a mapping of keys to values",
    "dict_type": "a mapping of keys to values",
    "list_type": "a list, such as [a, b]",
    "tuple_type": "a list, such as [a, b]",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "string_type": "text",
    "float_type": "a number",
    "float_parsing": "a number",
    "finite_number": "a finite number",
}


def check_format(data: dict[str, object], known: int, *, private: bool = False) -> None:
    """Refuse a later format before anything else, since its keys may be unknown to us."""
    stated = data.get("format", known)
    text = str(stated) if isinstance(stated, str | int | float) else ""
    if text in (str(known), f"{known}.0"):
        return
    if text.isdecimal() and float(text) > known:
        which = "a later format" if private else f"format {stated}"
        cause = f"this is {which}, and this Lowgear reads format {known}. Upgrade Lowgear."
        raise Problem(("format",), cause)
    shown = "this" if private else quoted(stated)
    raise Problem(("format",), f"{shown} is not a format. Write 'format: {known}'.")


def validate(section: type[S], data: object, *, private: bool = False) -> S:
    """With `private`, no value is quoted, unless one of the section's own checks does so."""
    try:
        return section.model_validate(data)
    except ValidationError as failure:
        errors = failure.errors(include_url=False)
    # A misspelt key also shows as a missing one, and the misspelling is the cause.
    error = next((e for e in errors if e["type"] == "extra_forbidden"), errors[0])
    raise _problem(error, section, private)


def _problem(error: ErrorDetails, root: type[Section], private: bool) -> Problem:
    place = tuple(step for step in error["loc"] if step != "[key]")
    kind, found, context = error["type"], error["input"], error.get("ctx", {})
    is_hidden = private and not isinstance(found, dict | list | None)
    shown = "another value" if is_hidden else quoted(found)
    if kind == "extra_forbidden":
        return Problem(
            place, _unknown_key(str(place[-1]), found, _section_at(place[:-1], root), root)
        )
    if kind == "missing":
        lacking = f"the key {quoted(place[-1])}" if isinstance(place[-1], str) else "a value"
        return Problem(place[:-1], f"{lacking} is missing. Add it.")
    if kind == "value_error":
        return Problem(place, str(context["error"]))
    if kind == "literal_error":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return Problem(place, f"{shown} is not known. {suggestion(str(found), choices)}")
    if kind == "too_short":
        return Problem(place, "this is empty. Add at least one entry.")
    if kind == "too_long":
        hint = " Use a point for decimals." if context["field_type"] == "Tuple" else ""
        return Problem(place, f"this may have at most {context['max_length']:,} entries.{hint}")
    if kind in _EXPECTED:
        return Problem(place, f"expected {_EXPECTED[kind]}, but found {shown}.")
    return Problem(place, f"{error['msg']}, but found {shown}.")


def _unknown_key(key: str, value: object, section: type[Section], root: type[Section]) -> str:
    if value is None and key[:1].isdigit():
        return "unknown key. If this follows a decimal comma, use a point."
    if value is None and ":" in key:
        return "unknown key. Put a space after the colon."
    homes = [
        f"under {quoted(name)}"
        for name, field in section.model_fields.items()
        if any(key in inner.model_fields for inner in _sections_in(field.annotation))
    ]
    if key in root.model_fields:
        homes.append("at the top of the file")
    if len(homes) == 1:
        return f"unknown key here. It belongs {homes[0]}."
    return f"unknown key. {suggestion(key, list(section.model_fields))}"


def _section_at(place: Place, section: type[Section]) -> type[Section]:
    steps = (step for step in place if isinstance(step, str))
    for step in steps:
        annotation = section.model_fields[step].annotation
        if any(get_origin(kind) is dict for kind in (annotation, *get_args(annotation))):
            next(steps)  # a name of the user's
        section = next(_sections_in(annotation))
    return section


def _sections_in(annotation: object) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)
