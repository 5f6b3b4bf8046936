import json
from html.parser import HTMLParser

import pytest

from tests.report.pages import APPLICATION, FLEET, SERVER, files_in, report


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def study(folder, *arguments):
    result = report(*arguments, "-o", folder / "report.html", "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout), Page(folder / "report.html")


def test_the_figures_agree_with_exact_results(tmp_path):
    found, page = study(tmp_path, *files_in(tmp_path), "--no-sweep")
    # At full speed each server is busy an eighth of the time, at 80 W above idle.
    assert (found["full_speed_power"], found["power"]) == pytest.approx((40, 25))
    assert found["kwh_a_year"] == pytest.approx(15 * 24 * 365.25 / 1000)
    [tail] = found["tails"]
    assert dict(tail["curve"])[5] == pytest.approx(0.0194533, rel=0.1)
    assert dict(tail["curve"])[0.5] == pytest.approx(0.537824, rel=0.02)
    assert [pool["utilisation"] for pool in found["pools"]] == pytest.approx([0.5, 0], abs=0.01)
    for words in ("15 W (38%)", "131 kWh", "not certified", "unused", "Nothing here was measured"):
        assert words in page.text


def test_names_stay_text_and_nothing_is_fetched(tmp_path):
    _, page = study(tmp_path, *files_in(tmp_path), "--no-sweep")
    assert APPLICATION in page.text
    assert SERVER in page.text
    assert not page.tags & {"script", "img", "link", "iframe"}
    assert not page.attributes & {"src", "href"}
    assert "url(" not in page.text


@pytest.mark.parametrize("speed", [1.3, 0.999])
def test_a_policy_that_misses_is_not_sold_on_its_saving(tmp_path, speed):
    found, page = study(tmp_path, *files_in(tmp_path, speed), "--no-sweep")
    assert found["saving"] > 0
    assert "Do not deploy: this policy misses 1 objective" in page.text


def test_without_a_policy_it_plans_and_sweeps_the_threshold(tmp_path):
    fleet, _ = files_in(tmp_path)
    found, page = study(tmp_path, fleet, "--threshold", "1.3s")
    tightest, *others = found["alternatives"]
    assert found["certified"]
    assert tightest["power"] is None
    assert tightest["failure"] in page.text
    assert found["full_speed_power"] > others[1]["power"] > others[-1]["power"]
    assert others[1]["power"] == pytest.approx(found["power"], rel=0.1)
    assert "650 ms" in page.text


def test_a_fleet_without_objectives_is_not_called_safe(tmp_path):
    _, page = study(tmp_path, *files_in(tmp_path, fleet=FLEET | {"slo": None}))
    assert "latency was not judged" in page.text


def test_an_input_is_never_overwritten(tmp_path):
    fleet, policy = files_in(tmp_path)
    result = report(fleet, policy, "-o", policy)
    assert (result.exit_code, "routing" in policy.read_text()) == (1, True)
