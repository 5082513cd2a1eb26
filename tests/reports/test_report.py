"""Reports, from result files written by hand."""

import html.parser
import json

import numpy as np
import pytest

from itpo_jax.commands import report
from itpo_jax.reports import statistics
from tests.reports.files import result, write_json

HOSTILE = "=1+1 <script>alert(1)</script> | [x](y) $\\frac{$ 50% _a_ &"


def test_an_interval_says_what_it_is_over_and_none_spans_one_seed(make):
    one = [result(1, [1, 3], task="walker2d-medium-v2")]
    three, single = make([result(1, [0, 2]), result(2, [2, 2]), result(3, [3, 3]), *one])
    # Seed means 1, 2, 3: a standard error of 0.577, times Student's 4.303.
    assert (float(three["Gain"]), float(three["High"])) == pytest.approx((2, 4.484), abs=1e-3)
    assert (three["Interval over"], single["Interval over"]) == ("3 seeds", "2 episodes of 1 seed")
    gain = make([], "aggregates")[2]
    assert (gain["Datasets"], gain["Runs"], gain["Mean"]) == ("2", "4", "2.0")
    assert gain["Mean low"] == gain["IQM high"] == ""


def test_the_bootstrap_resamples_within_each_task():
    apart = [np.zeros(4), np.full(4, 100.0)]
    assert statistics.stratified(statistics.mean, apart) == [50, 50, 50]
    assert statistics.iqm(np.array([1.0, 2, 3, 1000]), np.array([-50.0, 4, 5, 6])) == 3.5
    tasks = list(np.random.default_rng(0).normal([[0], [100]], 1, (2, 200)))
    _, low, high = statistics.stratified(statistics.mean, tasks)
    assert high - low == pytest.approx(2 * 1.96 / 400**0.5, rel=0.15)


def test_other_settings_and_sources_are_never_pooled_and_tuning_is_left_out(make):
    candidate = result(0, [50], name="x")
    candidate["trial"]["tuning"] = True
    held = result(2, [0], H=5, leash=0.0) | {"trust": {"leash": 0.0}}
    rows = make(
        [
            result(1, [4], H=5),
            held,
            result(1, [7], H=10),
            result(1, [9], H=5, source="minari"),
            candidate,
        ]
    )
    assert [(row["Controller"], row["Gain"], row["Remarks"]) for row in rows] == [
        ("GuardedMPC (meanflow), H=5", "2.0", "base policy kept on 1 of 2"),
        ("GuardedMPC (meanflow), H=10", "7.0", ""),
        ("GuardedMPC (meanflow), H=5", "9.0", ""),
    ]
    assert {row["Datasets"] for row in make([], "aggregates")} == {"1"}


def test_other_policies_weights_and_simulators_get_rows_of_their_own(make):
    def of(gain, environment=None, **training):
        found = result(1, [gain])
        found["training"] |= training
        found["environment"]["kwargs"] |= environment or {}
        return found

    first_released = [of(gain, agent_name="own") for gain in (1, 2)]
    first_released[1]["base"]["returns"] = [99.0]
    rows = make(
        [
            *first_released,
            *(of(3 + i, agent_name="own", policy=f"{i}" * 16) for i in (0, 1)),
            *(of(5 + i, weights={"rebrac": f"{i}"}) for i in (0, 1)),
            of(7, {"gravity": 3}),
        ]
    )
    assert sorted(float(row["Gain"]) for row in rows) == [1, 2, 3, 4, 5, 6, 7]
    assert "own 11111111 (small)" in {row["Agent"] for row in rows}


def test_published_scores_stand_only_beside_verified_d4rl(make, tmp_path):
    others = [
        result(1, [1]),
        result(1, [1], source="d4rl", checksum="mismatch", task="hopper-expert-v2"),
    ]
    rows = make([*others, result(1, [1], source="d4rl", checksum="verified")], "quoted")
    assert {row["Data"] for row in rows} == {"hopper-medium (d4rl)"}
    by_method = {row["Method"]: (row["Score"], row["Origin"]) for row in rows}
    assert by_method["DiffMPC"] == ("103.38", "quoted")
    assert by_method["IQL"] == ("65.2", "quoted, by the paper from Tarasov et al. (2023)")
    assert by_method["rebrac (small), GuardedMPC (meanflow)"] == ("11.0", "measured")
    (tmp_path / "2.json").unlink()
    make([])
    assert not list(tmp_path.glob("report/quoted.*"))
    assert "103.38" not in (tmp_path / "report" / "report.md").read_text()


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_a_hostile_name_stays_text_in_every_output(make, tiny_run, tmp_path):
    run = tmp_path / HOSTILE.replace("/", "")
    write_json(
        run / "run.json", json.loads((tiny_run / "run.json").read_text()) | {"fingerprint": "f"}
    )
    (run / "reward").mkdir()
    (run / "reward" / "metrics.jsonl").write_text('{"step": 1, "held_out_rmse": 2}\n')
    steps = {"task": "t", "episode_seed": 0, "diagnostics": {"a": [1, None], "b": [1, 2]}}
    write_json(run / "diagnostics" / "one.json", {"format": 1, **steps})
    rows = make(
        [result(1, [-1, -3], name=HOSTILE, H=H) for H in (1, 2)],
        "gains",
        f"--title={HOSTILE}",
        figures=True,
    )
    assert (rows[0]["Controller"], rows[0]["Gain"]) == (f"'{HOSTILE}, H=1", "-2.0")

    out = tmp_path / "report"
    page = Page((out / "report.html").read_text())
    assert "script" not in page.tags
    assert {HOSTILE, f"{HOSTILE}, H=2"} <= set(page.texts)
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert sum(link.startswith("data:") for link in page.links) == 6
    assert (
        r"\<script\>alert(1)\</script\> \| \[x\](y) \$\\frac{\$ 50% \_a\_ \&"
        in (out / "report.md").read_text()
    )
    assert r"{[}x](y) \$\textbackslash{}frac\{\$ 50\% \_a\_ \&" in (out / "gains.tex").read_text()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{}", "no results there"),
        ("{", "not valid JSON"),
        (json.dumps(result(1, [1]) | {"format": 9}), "format version 9"),
        ('{"format": 1, "gain": {}}', "damaged"),
    ],
)
def test_bad_files_are_named(tmp_path, capsys, content, message):
    (tmp_path / "result.json").write_text(content)
    assert report.main([str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
