"""The JSON with which Prometheus answers `query_range`."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from lowgear.files.rates.matching import match
from lowgear.files.rates.rows import check_rates, in_order
from lowgear.files.rates.series import QUERY, Legend, RatesProblem, RecordedSeries, Series, TimeBase
from lowgear.files.rates.times import numeric_times
from lowgear.text import quoted

_ASK = "Save the answer of /api/v1/query_range, with a start, an end and a step."


def read_prometheus(text: str, applications: Sequence[str], notes: list[str]) -> RecordedSeries:
    try:
        answer = json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"the JSON is damaged or cut short ({error.msg}). Save one whole answer alone."
        raise RatesProblem(cause, f"line {error.lineno}, column {error.colno}") from None
    except (ValueError, RecursionError):
        answer = None  # a number or a nesting that no answer has
    results = _results(answer, notes)
    legends = [_legend(result, number) for number, result in enumerate(results, start=1)]
    found = match(legends, applications, notes)
    bases: set[TimeBase] = set()
    series: dict[str, list[Series]] = {application: [] for application in found}
    for application, indexes in found.items():
        for index in indexes:
            one, base = _series(legends[index], results[index]["values"], notes)
            series[application].append(one)
            bases.add(base)
    return RecordedSeries(series, "utc" if bases == {"utc"} else "elapsed")


def _results(answer: object, notes: list[str]) -> list[Any]:
    """Of a whole answer, or of the part that `jq` or `promtool` leaves."""
    match answer:
        case {"status": "error", **rest}:
            said = " ".join(str(rest.get("error")).split())[:300]
            raise RatesProblem(
                f"Prometheus answered with an error: {said!r}. Correct the query, and save its "
                "answer again."
            )
        case {"data": dict(data), **rest}:
            if warnings := rest.get("warnings"):
                first = warnings[0] if isinstance(warnings, list) else warnings
                notes.append(f"Prometheus warned that its answer may be wrong: {quoted(first)}.")
            return _results(data, notes)
        case {"resultType": "vector" | "scalar" | "string"} | [{"value": _}, *_]:
            raise RatesProblem(f"this answers an instant query, and so has only one time. {_ASK}")
        case {"result": [] | None} | []:
            raise RatesProblem(
                "the query matched no series. Check the metric's name, its labels, and the start "
                "and end."
            )
        case {"result": list(results)} | list(results):
            return results
    raise RatesProblem(f"this JSON is not an answer of Prometheus. {_ASK} Or give a CSV file.")


def _legend(result: object, number: int) -> Legend:
    match result:
        case {"metric": dict(metric), "values": [_, *_]}:
            labels = {key: str(value) for key, value in metric.items()}
            name = labels.get("__name__", "")
            pairs = (f'{key}="{value}"' for key, value in labels.items() if key != "__name__")
            return Legend(f"{name}{{{', '.join(pairs)}}}", labels, name)
        case {"histograms": _}:
            cause = "it is a histogram. Put histogram_count() around the rate in the query."
        case _:
            cause = f"expected a 'metric' and its 'values'. {_ASK}"
    raise RatesProblem(cause, f"series {number}")


def _series(legend: Legend, samples: list[Any], notes: list[str]) -> tuple[Series, TimeBase]:
    def place(row: int) -> str:
        return f"sample {row + 1:,} of {quoted(legend.text)}"

    pairs = np.empty((len(samples), 2))
    for row, sample in enumerate(samples):
        try:
            time, value = sample if isinstance(sample, list) else ("", "")
            pairs[row] = float(time), np.nan if value is None else float(value)
        except (TypeError, ValueError, OverflowError):
            cause = f"expected a time and a number, but found {quoted(json.dumps(sample))}"
            raise RatesProblem(f"{cause}. Save the answer of {QUERY} again.", place(row)) from None
    times, base = numeric_times(pairs[:, 0], "", place, notes)
    values = check_rates(pairs[:, 1], place)
    times, rows = in_order(times, values[:, np.newaxis], base, place, notes)
    return Series(legend, times, rows[:, 0]), base
