"""Decide which application each column or series belongs to."""

from __future__ import annotations

import re
from collections.abc import Sequence

from lowgear.files.decoding import UNDECODED
from lowgear.files.rates.series import QUERY, Legend, RatesProblem
from lowgear.files.tables.csv_table import columns_called
from lowgear.text import choices, quoted

# Where several labels hold an application's name, the earliest of these decides.
NAMING_LABELS = ("application", "app", "service", "backend", "proxy", "name", "job")
# These divide the traffic of one application.
PART_LABELS = (
    *("instance", "pod", "host", "hostname", "node", "server", "zone"),
    *("code", "status", "method", "handler", "route", "path"),
)
_OVERLAPPING_LABELS = ("le", "quantile", "prometheus_replica", "__name__")
_SELECTOR = re.compile(r"([\w:.]*)\s*\{(.*)\}\"?", re.S)
_LABEL = re.compile(r'([\w.]+)"?\s*[=:]\s*(?:"([^"]*)"|([^,"]*))')


def parse_legend(text: str) -> Legend:
    """Grafana calls a series `metric{label="value"}`, or with InfluxDB `metric {label: value}`."""
    selector = _SELECTOR.fullmatch(text)
    if not selector:
        return Legend(text, {}, text)
    labels = {key: inside or bare.strip() for key, inside, bare in _LABEL.findall(selector[2])}
    if selector[1]:
        labels["__name__"] = selector[1]
    return Legend(text, labels, labels.get("__name__", ""))


def match(
    legends: Sequence[Legend], applications: Sequence[str], notes: list[str]
) -> dict[str, list[int]]:
    """The indexes of each application's series."""
    found: dict[str, list[int]] = {}
    for names in _namings(legends, applications):
        taken = {index for indexes in found.values() for index in indexes}
        for application, indexes in _called(names, applications).items():
            if application not in found and taken.isdisjoint(indexes):
                found[application] = indexes
    if not found and len(applications) == 1 and _are_parts_of_one(legends):
        found[applications[0]] = list(range(len(legends)))
        notes.append(f"{_shown(legends)} was taken for the traffic of {quoted(applications[0])}.")
    _check_complete(legends, [name for name in applications if name not in found])
    for application, indexes in found.items():
        _check_summable(application, [legends[index] for index in indexes])
    used = {index for indexes in found.values() for index in indexes}
    if unused := [legend for index, legend in enumerate(legends) if index not in used]:
        notes.append(f"Left out, as no application of the fleet has the name: {_shown(unused)}.")
    return {application: found[application] for application in applications}


def _namings(legends: Sequence[Legend], applications: Sequence[str]) -> list[list[str]]:
    """Each way to name the series, the likeliest first: by their whole text, then by a label."""
    keys = {key for legend in legends for key in legend.labels}
    by_label = {key: [legend.labels.get(key, "") for legend in legends] for key in keys}

    def rank(key: str) -> tuple[int, int, int, str]:
        called = _called(by_label[key], applications)
        usual = (*NAMING_LABELS, key).index(key)
        return -len(called), usual, sum(map(len, called.values())), key

    return [[legend.text for legend in legends], *(by_label[key] for key in sorted(keys, key=rank))]


def _called(names: Sequence[str], applications: Sequence[str]) -> dict[str, list[int]]:
    """A name that suits two applications, such as `Web` and `web`, must be exact."""
    owners = {name: columns_called(name, applications) for name in set(names) if name}
    exact = set(names) & set(applications)
    called: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        if len(owners.get(name, ())) == 1:
            application = applications[owners[name][0]]
            if name == application or application not in exact:
                called.setdefault(application, []).append(index)
    return called


def _varying(legends: Sequence[Legend]) -> set[str]:
    keys = {key for legend in legends for key in legend.labels}
    return {key for key in keys if len({legend.labels.get(key) for legend in legends}) > 1}


def _are_parts_of_one(legends: Sequence[Legend]) -> bool:
    labelled = all(legend.labels for legend in legends)
    return len(legends) == 1 or (labelled and _varying(legends) <= set(PART_LABELS))


def _check_complete(legends: Sequence[Legend], missing: Sequence[str]) -> None:
    if not missing:
        return
    if any(UNDECODED in legend.text for legend in legends):
        fix = "Save the file as UTF-8."
    elif any(legend.labels for legend in legends):
        fix = f"Give each series a label whose value is its application's name, as in {QUERY}."
    else:
        fix = "Name a column after each application of the fleet."
    has = choices([legend.text for legend in legends])
    raise RatesProblem(f"there are no rates for {choices(missing)}. The file has {has}. {fix}")


def _check_summable(application: str, legends: Sequence[Legend]) -> None:
    varying = _varying(legends)
    if label := next((key for key in _OVERLAPPING_LABELS if key in varying), None):
        raise RatesProblem(
            f"the series of {quoted(application)} differ in {quoted(label)}, so their sum would "
            f"count requests twice. Query one count of requests, as in {QUERY}."
        )


def _shown(legends: Sequence[Legend]) -> str:
    first = quoted(legends[0].text)
    return f"{first} with {len(legends) - 1:,} more" if len(legends) > 1 else first
