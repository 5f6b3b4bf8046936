"""The report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from lowgear.report import charts, figures
from lowgear.report.content import ReportContent
from lowgear.report.verdict import verdict_on
from lowgear.text import counted, percent


def render(findings: ReportContent, fleet_name: str, policy_name: str | None) -> str:
    environment = Environment(
        loader=PackageLoader("lowgear.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=figures.number,
        percent=percent,
        seconds=figures.seconds,
        counted=counted,
    )
    return environment.get_template("report.html").render(
        findings=findings,
        verdict=verdict_on(findings),
        charts=charts,
        fleet_name=fleet_name,
        policy_name=policy_name,
        version=version("lowgear"),
    )
