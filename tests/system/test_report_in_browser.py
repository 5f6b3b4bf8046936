"""The report as Chromium lays it out."""

import html
import json
import re
import subprocess

import pytest

from tests.report.pages import APPLICATION, SERVER, files_in, report
from tests.report.replays import made_up_page

# The report allows no script, so a page around it does the measuring.
FRAME = """<iframe src="report.html" style="width: %dpx; height: 4000px; border: 0"></iframe>
<script>
onload = () => {
  const view = frames[0], page = view.document, all = (query) => [...page.querySelectorAll(query)];
  const box = (element) => element.getBoundingClientRect();
  const inside = (inner, outer) => inner.left >= outer.left && inner.right <= outer.right
    && inner.top >= outer.top && inner.bottom <= outer.bottom;
  const overlap = (a, b) => a.left < b.right && b.left < a.right
    && a.top < b.bottom && b.top < a.bottom;
  const style = view.getComputedStyle(page.body);
  document.body.dataset.found = JSON.stringify({
    title: page.title,
    text: page.body.innerText,
    width: page.documentElement.scrollWidth,
    fetched: view.performance.getEntriesByType("resource").length,
    intruders: all("script, img").length,
    curves: all("polyline").map((line) => box(line).width),
    cut: all(".chart text").filter((t) => !inside(box(t), box(t.closest(".chart"))))
      .map((t) => t.textContent),
    crowded: all(".chart text").filter((t) => all(".chart text").some((u) => u !== t
      && overlap(box(t), box(u)))).map((t) => t.textContent),
    bars: all("#power .bar i").map((bar) => box(bar).width),
    brightness: [style.backgroundColor, style.color].map((colour) => +colour.match(/\\d+/)[0]),
  });
};
</script>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    assert report(*files_in(folder), "-o", folder / "report.html").exit_code == 0
    return folder


def in_chromium(folder, width, dark):
    (folder / "frame.html").write_text(FRAME % width)
    command = [
        *("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars"),
        *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"),
        "--allow-file-access-from-files",
        f"--user-data-dir={folder / 'profile'}",
        f"--blink-settings=preferredColorScheme={0 if dark else 1}",
        *("--dump-dom", (folder / "frame.html").as_uri()),
    ]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=200).stdout
    return json.loads(html.unescape(re.search(r'data-found="([^"]*)"', page)[1]))


@pytest.mark.parametrize(("width", "dark"), [(1200, False), (340, True)])
def test_the_page_is_legible_and_names_stay_text(folder, width, dark):
    found = in_chromium(folder, width, dark)
    assert APPLICATION in found["text"]
    assert SERVER in found["text"]
    assert (found["title"], found["intruders"], found["fetched"]) == (
        "Lowgear report: fleet.json",
        0,
        0,
    )
    assert (found["width"], found["cut"], found["crowded"]) == (width, [], [])
    assert len(found["curves"]) == 2
    assert min(found["curves"]) > 100
    assert found["bars"][1] / found["bars"][0] == pytest.approx(25 / 40, abs=0.01)
    paper, ink = found["brightness"]
    assert (ink - paper if dark else paper - ink) > 150


@pytest.mark.parametrize(("width", "dark"), [(1200, False), (340, True)])
def test_the_page_of_a_replay_is_legible_and_its_reasons_are_folded(tmp_path, width, dark):
    (tmp_path / "report.html").write_text(made_up_page(), encoding="utf-8")
    found = in_chromium(tmp_path, width, dark)
    assert found["title"] == f"Lowgear replay: {APPLICATION}"
    assert SERVER in found["text"]
    assert "2 shifts" in found["text"]
    assert "load is rising" not in found["text"]
    assert (found["intruders"], found["fetched"]) == (0, 0)
    assert (found["width"], found["cut"], found["crowded"]) == (width, [], [])
    assert len(found["curves"]) == 13
    assert min(found["curves"]) > width / 2
