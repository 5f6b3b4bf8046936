from dataclasses import replace

import pytest

from lowgear.report.charts import tail_chart
from lowgear.report.content import LikeServers, ReportContent, Tail
from lowgear.report.figures import number, seconds
from lowgear.report.study import judge
from lowgear.report.verdict import verdict_on
from lowgear.text import percent

TAIL = Tail("server", "s", 2.0, 0.01, 0.001, (0.0, 0.002), "kept", None, ((2.0, 0.001), (4.0, 0.0)))
GOOD = ReportContent(
    method="certified",
    certified=True,
    planned_for_another_objective=False,
    headroom=0.1,
    requests=1000,
    power=700,
    full_speed_power=1000,
    idle_power=500,
    formula_servers=0,
    traces=(),
    window=None,
    tails=(TAIL,),
    flows=(),
    pools=(),
    alternatives=(),
)


@pytest.mark.parametrize(
    ("changes", "tone", "words"),
    [
        ({}, "good", "Modelled saving: 300 W (30%)"),
        ({"power": 950}, "doubtful", "A small modelled saving"),
        ({"power": 1010}, "doubtful", "saves nothing"),
        ({"certified": False}, "doubtful", "not certified"),
        (
            {"certified": False, "tails": (replace(TAIL, status="unclear"),)},
            "doubtful",
            "too close",
        ),
        ({"tails": (replace(TAIL, status="missed"),)}, "bad", "Do not deploy"),
        ({"formula_servers": 2}, "doubtful", "rests on a power formula"),
        ({"headroom": 0.003}, "doubtful", "plan with --headroom"),
        (
            {"pools": (LikeServers(("s",), 1, 5, 100, (12,), 1, 0.5, 600),)},
            "doubtful",
            "abstract units",
        ),
        ({"traces": ("chat",)}, "good", "recorded trace only"),
        ({"planned_for_another_objective": True}, "good", "another objective"),
    ],
)
def test_the_verdict_follows_the_findings(changes, tone, words):
    verdict = verdict_on(replace(GOOD, **changes))
    assert verdict.tone == tone
    assert words in " ".join([verdict.headline, verdict.detail, *verdict.caveats])


def test_a_certificate_settles_a_close_call_but_not_a_clear_miss():
    assert judge(0.051, (0.049, 0.053), 0.05, certified=False) == "unclear"
    assert judge(0.051, (0.049, 0.053), 0.05, certified=True) == "kept"
    assert judge(0.06, (0.058, 0.062), 0.05, certified=True) == "missed"


def test_a_kept_tail_passes_under_its_objective():
    chart = tail_chart(TAIL)
    assert (chart.line[1].x, chart.line[1].y) == pytest.approx((50, 100))
    assert (chart.focus.x, chart.focus.y) == pytest.approx((50, 200 / 3))


def test_figures_have_no_exponent():
    assert [number(x) for x in (0, 99.96, 1234567.8, -0.5)] == ["0", "100", "1,234,568", "-0.5"]
    assert (percent(1e-7), seconds(0.12), seconds(90)) == ("0.00001%", "120 ms", "90 s")
