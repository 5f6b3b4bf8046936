"""The report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from lowgear.report import charts
from lowgear.report.content import ReportContent
from lowgear.report.figures import number, seconds
from lowgear.report.verdict import verdict_on
from lowgear.text import counted, percent, time_span


def render(content: ReportContent, fleet_name: str, policy_name: str | None) -> str:
    return fill(
        "report.html",
        content=content,
        verdict=verdict_on(content),
        charts=charts,
        fleet_name=fleet_name,
        policy_name=policy_name,
    )


def fill(template: str, **values: object) -> str:
    environment = Environment(
        loader=PackageLoader("lowgear.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=number, percent=percent, seconds=seconds, counted=counted, time_span=time_span
    )
    return environment.get_template(template).render(version=version("lowgear"), **values)
