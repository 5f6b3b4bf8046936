"""Read a fleet file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from lowgear.files.documents.document import read_document
from lowgear.files.fleet_assembly import assemble_fleet
from lowgear.files.fleet_sections import TraceSection
from lowgear.fleet.model import Fleet, Trace


def load_fleet(path: str | Path) -> Fleet:
    """Read a YAML or JSON fleet file and its traces. Raise InputError if anything is wrong."""

    def load_traces(sections: Mapping[int, TraceSection]) -> Mapping[int, Trace]:
        if not sections:
            return {}
        from lowgear.files.trace_file import read_traces

        return read_traces(sections, Path(path).parent)

    return assemble_fleet(read_document(Path(path)), load_traces)
