"""The JSON Schema of the fleet file, for editors."""

from __future__ import annotations

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from lowgear.files.fleet_sections import FleetSection


class _WithoutFieldTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def fleet_schema() -> dict[str, Any]:
    """The shape of each key. Only loading a file checks its keys against each other."""
    schema = FleetSection.model_json_schema(schema_generator=_WithoutFieldTitles)
    for name, definition in schema["$defs"].items():
        definition["title"] = name.removesuffix("Section")
    return {
        "$schema": _WithoutFieldTitles.schema_dialect,
        **schema,
        "title": "Lowgear fleet",
        "patternProperties": {r"^(\$schema|x-)": {}},
    }
