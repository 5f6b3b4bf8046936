"""Write a fit as the `applications` part of a fleet file, with its traces beside it."""

from __future__ import annotations

import hashlib
import json
import re
from pathlib import Path

import numpy as np

from lowgear.errors import InputError
from lowgear.files import atomic
from lowgear.files.documents.document import read_document
from lowgear.fitting.fit import Fit, FittedApplication
from lowgear.fleet.model import Distribution

Entry = dict[str, str | dict[str, str | float]]

_ROWS_AT_ONCE = 100_000
_OUR_KEYS = {"name", "interarrival", "work", "trace"}
_YAML_WORDS = {"null", "true", "false", "yes", "no", "on", "off"}


def check_replaceable(path: Path) -> None:
    """Refuse to write over a log, or over a fleet file that holds more than a fit."""
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        data = read_document(path).data
    except InputError:
        data = None
    match data:
        case {"applications": list(entries), **rest} if not rest:
            if all(isinstance(entry, dict) and entry.keys() <= _OUR_KEYS for entry in entries):
                return
    raise InputError(f"{path} holds more than an earlier fit, which would be lost. Use a new file.")


def write_traces(fit: Fit, folder: Path) -> list[Entry]:
    """Write the traces that the fit needs, and return every application's entry."""
    entries: list[Entry] = []
    for application in fit.applications:
        if application.as_trace:
            file = _trace_name(application)
            _write_trace(application, folder / file)
            trace: dict[str, str | float] = {"file": file, "time": "time_us", "work": "work"}
            trace |= {"time_unit": "us", "period": round(fit.period + 1e-6, 6)}
            entries.append({"name": application.name, "trace": trace})
        else:
            gaps, work = application.renewal.interarrival, application.renewal.work
            entries.append(
                {"name": application.name, "interarrival": _keys(gaps), "work": _keys(work)}
            )
    return entries


def _trace_name(application: FittedApplication) -> str:
    """A name that follows from the content, so no trace that a fleet still uses is replaced."""
    digest = hashlib.sha256(application.times.data)
    digest.update(application.works.astype(np.float32).data)
    stem = "-".join(re.findall("[A-Za-z0-9_]+", application.name))[:40] or "trace"
    return f"{stem}-{digest.hexdigest()[:8]}.csv"


def _write_trace(application: FittedApplication, path: Path) -> None:
    with atomic.replacing(path) as stream:
        stream.write("time_us,work\n")
        for start in range(0, len(application.times), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            times = application.times[rows].astype(np.int64)
            # Most logs round their durations, so there are far fewer to spell than rows.
            works, codes = np.unique(application.works[rows], return_inverse=True)
            spellings = np.array([f"%d,{work:.6g}\n" for work in works.tolist()], object)
            stream.write("".join(spellings[codes].tolist()) % tuple(times.tolist()))


def _keys(distribution: Distribution) -> dict[str, str | float]:
    keys: dict[str, str | float] = {"distribution": distribution.kind}
    keys["mean"] = float(f"{distribution.mean:.6g}")
    if distribution.kind in ("lognormal", "gamma"):
        keys["scv"] = float(f"{distribution.scv:.4g}")
    return keys


def as_yaml(entries: list[Entry]) -> str:
    lines = [
        "# Written by lowgear fit. Time is in seconds, and work in gigacycles.",
        "applications:",
    ]
    for entry in entries:
        for key, value in entry.items():
            lines.append(f"{'  - ' if key == 'name' else '    '}{key}: {_spell(value)}")
    return "\n".join(lines) + "\n"


def _spell(value: str | float | dict[str, str | float]) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_spell(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-")
    plain = re.fullmatch(r"[A-Za-z][\w.-]*", str(value)) and str(value).lower() not in _YAML_WORDS
    return str(value) if plain else json.dumps(value, ensure_ascii=False)
