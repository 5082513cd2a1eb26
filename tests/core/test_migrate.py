"""Each migration, on content as the older release wrote it. tests/released has whole folders."""

from pathlib import Path

import numpy as np
import pytest

from itpo_jax import ItpoError
from itpo_jax.core import migrate
from itpo_jax.run.summary import EXPLANATIONS, Reason

FILE = Path("old.json")
THIN = "the log covers the base policy's first steps too thinly"
SENTENCES = {
    "it gains in the judge, a model that it did not plan with, where the models agree": "gains",
    "from the base policy's own weights, the update gains in the judge": "update_gains",
    "fewer than 20 held-out rows are too few for a safety check": "too_few_rows",
    "the model predicts held-out rows too poorly": "inaccurate_model",
    "episodes played in the judge blow up": "diverges",
    "adapting brings no clear gain in the judge, a model that it did not plan with": "no_gain",
    "adapting leads where the models disagree, so the log cannot say what happens": "disagreement",
    "the log covers an episode's first steps too thinly to say what adapting does": "poor_start",
    f"{THIN} to trust a modest gain": "poor_start_modest_gain",
    f"{THIN} for so rough a model": "poor_start_inaccurate_model",
    "in the judge, the controller falls far sooner than the logged episodes did": "fails_early",
    "the gain in the judge is too slight for the models to be sure of": "slight_gain",
    "the base policy lasts too long in the judge to risk a fall for the warm start": (
        "not_worth_the_risk"
    ),
    "the base policy may well stay up, and then adapting earns no more than it does": (
        "base_may_survive"
    ),
}


def upgraded_check(**check):
    return migrate.upgraded("summary", {"format": 1, "trust": {"x": check}}, FILE)["trust"]["x"]


def test_every_sentence_becomes_its_reason():
    for sentence, code in SENTENCES.items():
        check = upgraded_check(reason=sentence, refused=sentence, settings={}, leash=0.3)
        assert (check["reason"], check["refused"], check["leash"]) == (code, code, 0.3)
    others = "real_episodes", "outdated", "too_uncertain"
    assert {*SENTENCES.values(), *others} == set(Reason) == EXPLANATIONS.keys()


def test_real_episodes_keep_their_numbers():
    sentence = (
        "adapting earned a mean of 3,210.5 in 4 real episodes, and the base policy -7.0 in 12"
    )
    check = upgraded_check(reason=sentence, settings={})
    assert (check["reason"], check["real"]) == ("real_episodes", [[3210.5, 4], [-7, 12]])


def test_the_first_guards_approval_lapses_in_a_run_and_stays_in_a_result():
    check = {"reason": "it gains", "leash": 0.2, "gain": 5.0}
    assert upgraded_check(**check) == {"reason": "outdated", "leash": 0, "gain": 5}
    old = {"format": 1, "trust": check, "settings": {"planner": "itpo"}}
    result = migrate.upgraded("result", old, FILE)
    assert result["trust"]["leash"] == 0.2
    assert result["settings"] == {"planner": "itpo", "critic": True, "optimizer": "sgd"}


@pytest.mark.parametrize("version", [1, 2])
def test_a_runs_survival_folder_becomes_a_declaration(tmp_path, version):
    assert not migrate.upgraded("run", {"format": version}, tmp_path / "run.json")["learns_ends"]
    (tmp_path / "survival").mkdir()
    assert migrate.upgraded("run", {"format": version}, tmp_path / "run.json")["learns_ends"]


def test_an_unpaced_latency_does_not_pass_for_a_paced_one():
    parts = {"latency": {"hopper": 1}, "samplers": {"K=10 forward": 2, "walker2d K=10 forward": 3}}
    assert migrate.upgraded("benchmark", {"format": 1, "parts": parts}, FILE)["parts"] == {
        "unpaced": {"hopper": 1},
        "samplers": {"hopper K=10 forward": 2, "walker2d K=10 forward": 3},
    }


@pytest.mark.parametrize(("terminal", "whole", "end"), [(1, 1, 0), (0, 1, 1), (0, 0, 2)])
def test_an_episodes_file_gets_its_score(terminal, whole, end):
    old = {"itpo_episode_format": 1, "rewards": [1.0, 2.5], "terminals": [0, terminal]}
    old = {k: np.array(v) for k, v in (old | {"whole": whole, "player": "ab"}).items()}
    new = migrate.upgraded("episode log", old, FILE)
    assert (new["scores"].tolist(), new["score_players"].tolist()) == ([[3.5, 2, end]], ["ab"])


@pytest.mark.parametrize("kind", migrate.FORMATS)
def test_a_later_version_is_refused_by_its_number(kind):
    version, _, key = migrate.FORMATS[kind]
    with pytest.raises(ItpoError, match=f"version {version + 1}, and this release reads up to"):
        migrate.upgraded(kind, {key: version + 1}, FILE)
