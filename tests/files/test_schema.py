import json

import pytest
import yaml
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from lowgear.cli.main import main
from tests.builders import EXAMPLES, FIXTURES
from tests.files.samples import FLEET

ROOT = EXAMPLES.parent
SCHEMA = json.loads((ROOT / "docs" / "fleet.schema.json").read_text(encoding="utf-8"))
FLEETS = [*EXAMPLES.glob("*.yaml"), *(FIXTURES / "formats").glob("fleet-1*.yaml")]


def test_the_published_copy_is_current():
    printed = json.loads(CliRunner().invoke(main, ["schema"]).stdout)
    assert printed == SCHEMA, "run: lowgear schema > docs/fleet.schema.json"
    Draft202012Validator.check_schema(printed)


@pytest.mark.parametrize("path", FLEETS, ids=lambda path: path.name)
def test_good_fleets_pass(path):
    Draft202012Validator(SCHEMA).validate(yaml.safe_load(path.read_bytes()))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("cores", "coers"),
        ("0.01", "5"),
        ("0.12", "2 GHz"),
        ("lognormal", "normal"),
        (": 1\n", ": 2\n"),
    ],
)
def test_mistakes_are_flagged(old, new):
    assert not Draft202012Validator(SCHEMA).is_valid(yaml.safe_load(FLEET.replace(old, new)))
