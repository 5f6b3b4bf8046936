import click
import pytest
from click.testing import CliRunner

from lowgear.cli.options import objective_options, read_fleet
from lowgear.cli.output import progress_bar
from lowgear.fleet.model import Objective
from tests.builders import EXAMPLES
from tests.files.samples import refusal


@click.command()
@objective_options
def echo(flags):
    click.echo(f"{flags.threshold} {flags.violation}")


def test_options_take_units():
    result = CliRunner().invoke(echo, ["--threshold", "120ms", "--violation", "1%"])
    assert result.stdout == "0.12 0.01\n"


@pytest.mark.parametrize("argument", ["--threshold=0", "--threshold=nan", "--violation=5"])
def test_bad_options_are_refused(argument):
    assert CliRunner().invoke(echo, [argument]).exit_code == 2


def test_without_a_terminal_each_stage_is_printed_once(capsys):
    with progress_bar() as progress:
        for stage in ("Searching", "Searching", "Proving", "Searching", "Proving"):
            progress(stage, 0.5)
    assert capsys.readouterr().err == "Searching\nProving\n"


def test_options_replace_the_top_level_objective():
    assert read_fleet(EXAMPLES / "paper.yaml", 8, None).slo == Objective(8, 0.05)
    assert read_fleet(EXAMPLES / "paper.yaml", None, 0.01).slo == Objective(5, 0.01)
    assert read_fleet(EXAMPLES / "xeon.yaml", 2, 0.1).slo == Objective(2, 0.1)
    assert "give both" in refusal(read_fleet, EXAMPLES / "xeon.yaml", 2, None)
