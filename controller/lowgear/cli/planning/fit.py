"""`lowgear fit`: the applications of a fleet file, from request logs."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lowgear.cli.options import FACTOR, SPEED
from lowgear.cli.output import figure, json_option, print_json, say, warn
from lowgear.text import counted

if TYPE_CHECKING:
    from lowgear.fitting.fit import Fit, FittedApplication
    from lowgear.fitting.options import FitOptions


def _name(_context: click.Context, _option: click.Parameter, name: str | None) -> str | None:
    from lowgear.files.documents.fields import parse_name

    try:
        return None if name is None else parse_name(name)
    except ValueError as error:
        raise click.BadParameter(str(error)) from error


def _prefixes(
    context: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    names: dict[str, str] = {}
    for value in values:
        match = re.fullmatch(r"(?:([^/=]+)=)?(/\S*)", value)
        if not match:
            raise click.BadParameter(f"write NAME=/PATH or /PATH, not {value!r}.")
        prefix = match[2].rstrip("/")
        if prefix in names:
            raise click.BadParameter(f"{match[2]!r} is given twice. Keep one.")
        names[prefix] = _name(context, option, match[1] or prefix.lstrip("/") or "root") or ""
    return tuple((name, prefix) for prefix, name in names.items())


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the applications to this file, and any traces beside it.",
)
@click.option(
    "--rates",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write each application's rate by the minute to this CSV file, for lowgear replay.",
)
@click.option(
    "--speed",
    type=SPEED,
    help="The clock speed behind the durations, such as 2.4GHz. Logs are usually written "
    "under turbo, above the base speed.",
)
@click.option("--by", metavar="COLUMN", help="Make one application for each value of a column.")
@click.option(
    "--prefix",
    "prefixes",
    metavar="[NAME=]/PATH",
    multiple=True,
    callback=_prefixes,
    help="Make an application of the paths under a prefix. May be repeated.",
)
@click.option("--name", callback=_name, help="The application of all other requests.")
@click.option(
    "--traffic",
    type=click.Choice(["auto", "distribution", "trace"]),
    default="auto",
    help="What to write. By default, a trace only where no distribution suits.",
)
@click.option("--time", metavar="COLUMN", help="The column of timestamps.")
@click.option("--duration", metavar="COLUMN", help="The column of durations.")
@click.option("--work", metavar="COLUMN", help="A column of work, in place of durations.")
@click.option("--scale", type=FACTOR, default=1.0, help="A factor on work.")
@click.option(
    "--stamp", type=click.Choice(["start", "end"]), help="Which end of a request is stamped."
)
@click.option("--log-format", metavar="FORMAT", help="nginx's log_format, for an unusual log.")
@click.option(
    "--time-unit",
    type=click.Choice(["days", "s", "ms", "us", "ns"]),
    help="The unit of timestamps that are plain numbers.",
)
@click.option(
    "--duration-unit", type=click.Choice(["s", "ms", "us", "ns"]), help="The unit of durations."
)
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read 01/02/2024.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark.")
@click.option("--keep-repeats", is_flag=True, help="Take repeated lines for separate requests.")
@json_option
def fit(
    logs: tuple[Path, ...], output: Path | None, rates: Path | None, as_json: bool, **given: Any
) -> None:
    """Describe the traffic in request logs, for a fleet file.

    Reads the logs of nginx, ingress-nginx, HAProxy, Envoy, Traefik, Caddy and AWS ALB, those of
    Apache and gunicorn with a duration added, logfmt, JSON Lines and CSV. They may be wrapped by
    Docker, Kubernetes, journald or syslog, and compressed with gzip, zstd, xz or bzip2. A LOG of -
    is standard input.

    \b
    Example:
      lowgear fit access.log --speed 2.4GHz --prefix api=/api -o applications.yaml
    """
    from lowgear.files import atomic
    from lowgear.fitting import minute_rates, writing
    from lowgear.fitting.fit import fit_logs
    from lowgear.fitting.options import FitOptions

    options = FitOptions(**given)
    if options.work and options.duration:
        raise click.UsageError("Give either --duration or --work.")
    if output:
        atomic.check_writable(output, inputs=logs)
        writing.check_replaceable(output)
    if rates:
        if output and rates.resolve() == output.resolve():
            raise click.UsageError("Give --rates and --output different files.")
        atomic.check_writable(rates, inputs=logs)
        minute_rates.check_replaceable(rates)
    result = fit_logs([Path("/dev/stdin") if log == Path("-") else log for log in logs], options)
    if rates:
        table, warnings = minute_rates.as_csv(result)
        result.warnings.extend(warnings)
        atomic.write_text(rates, table)
    folder = output.parent if output and output.parent != Path("/dev") else Path()
    entries = writing.write_traces(result, folder)
    if output:
        atomic.write_text(output, writing.as_yaml(entries))
    say("\n".join(_summary(result, options)), stderr=True)
    for warning in result.warnings:
        warn(warning)
    if rates:
        say(f"Wrote {rates}, for lowgear replay --rates.", stderr=True)
    if as_json:
        print_json({"applications": entries} | _findings(result))
    elif output:
        say(f"Wrote {output}. With servers and an objective, it makes a fleet file.")
        say("If the service runs a fixed number of requests at once, give each server `workers`.")
    else:
        click.echo(writing.as_yaml(entries).encode(), nl=False)  # UTF-8 in any locale


def _summary(result: Fit, options: FitOptions) -> Iterator[str]:
    for source in result.sources:
        skipped = counted(sum(skip.lines for skip in source.skipped), "line")
        requests = counted(source.requests, "request")
        speed = "" if source.size_unit == "gigacycles" else f" at {options.speed:g} GHz"
        kind = " in ".join([source.format, *reversed(source.wrappings)])
        yield f"{source.file} ({kind}): {requests}, {skipped} skipped."
        yield (
            f"  '{source.time}' stamps the {source.stamp} of each, "
            f"and '{source.size}' is in {source.size_unit}{speed}."
        )
    yield f"Over {figure(result.period)} s:"
    for application in result.applications:
        figures = _figures(application)
        yield (
            f"  {application.name}: {figure(figures['rate'])} requests a second, "
            f"of {figure(figures['mean_work'])} gigacycles on average"
        )


def _figures(application: FittedApplication) -> dict[str, float]:
    gaps, work = application.renewal.interarrival, application.renewal.work
    return {
        "requests": len(application.times),
        "rate": 1 / gaps.mean,
        "arrival_scv": gaps.scv,
        "mean_work": work.mean,
        "work_scv": work.scv,
    }


def _findings(result: Fit) -> dict[str, object]:
    return {
        "traffic": {a.name: _figures(a) | {"doubt": a.doubt} for a in result.applications},
        "seconds": result.period,
        "requests": sum(source.requests for source in result.sources),
        "skipped": sum(skip.lines for source in result.sources for skip in source.skipped),
        "logs": [asdict(source) for source in result.sources],
        "warnings": result.warnings,
    }
