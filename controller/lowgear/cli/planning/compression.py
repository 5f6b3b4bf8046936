"""--compress, which `replay` and `emulate` share."""

from __future__ import annotations

from dataclasses import dataclass

import click

from lowgear.files.documents import units
from lowgear.text import quoted, significant, time_span

_FEWEST_SECONDS = 10.0  # of requests, and so decisions
_HOW = "Give a factor such as 480, or the time that the rates should take, such as 3min or 90s."


@dataclass(frozen=True)
class Compress:
    """What was typed: a factor, or with a unit, the seconds of requests that the rates become."""

    number: float
    is_duration: bool

    def factor(self, duration: float) -> float:
        factor = duration / self.number if self.is_duration else self.number
        span = f"The rates cover {time_span(duration)}"
        if factor < 1:
            raise click.UsageError(f"{span}, and --compress cannot make them longer. {_HOW}")
        if factor > max(duration / _FEWEST_SECONDS, 1):
            raise click.UsageError(
                f"{span}, and --compress would leave {significant(duration / factor, 2)} s of "
                f"requests. Gears need at least {_FEWEST_SECONDS:g} s. {_HOW}"
            )
        return factor


def _parse(context: click.Context, option: click.Parameter, text: str | None) -> Compress | None:
    if text is None:
        return None
    is_duration = text.strip()[-1:].isalpha()
    try:
        number = (units.DURATION if is_duration else units.NUMBER).parse(text)
    except ValueError:
        number = 0.0
    if number <= 0:
        raise click.BadParameter(f"{quoted(text)} is neither a factor nor a time. {_HOW}")
    return Compress(number, is_duration)


compress_option = click.option(
    "--compress",
    metavar="FACTOR|TIME",
    callback=_parse,
    help="Let the day pass faster, by a factor (480) or into a time (3min), while requests keep "
    "their rate and size.",
)
