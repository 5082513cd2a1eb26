"""Generated data with D4RL's row counts."""

import numpy as np
import pytest

from itpo_jax import ItpoError, load_dataset
from itpo_jax.data.generate import full_size, generated, navigation
from itpo_jax.envs.tasks import known_task
from itpo_jax.reports.study import Data
from itpo_jax.run.record import default_path

REPLAY_ROWS = {"halfcheetah": 202_000, "hopper": 402_000, "walker2d": 302_000}


@pytest.fixture
def few_rows(tmp_path, monkeypatch):
    """Three pieces of one episode's length."""
    monkeypatch.setenv("ITPO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(full_size, "ROWS", 2100)
    monkeypatch.setattr(full_size, "_PIECE", 1)
    monkeypatch.setattr(generated, "ROWS", 100)


@pytest.mark.parametrize("body", REPLAY_ROWS)
def test_the_pieces_add_up_to_d4rls_row_counts(body):
    counts = dict.fromkeys(("random", "medium", "expert", "full-replay"), 10**6)
    counts |= {"medium-expert": 2 * 10**6, "medium-replay": REPLAY_ROWS[body]}
    for kind, rows in counts.items():
        sizes = [piece.rows for piece in full_size.pieces(body, kind)]
        assert sum(sizes) == rows
        assert all(0 < size <= 100_000 and size % 1000 == 0 for size in sizes)


def test_a_mazes_pieces_end_with_an_episode():
    sizes = [piece.rows for piece in full_size.pieces("antmaze", "large-play")]
    assert sizes == [100_100] * 9 + [99_100]


def test_medium_expert_is_its_halves_and_a_stop_loses_one_piece(few_rows, monkeypatch):
    halves = [load_dataset("generated-full", env=f"hopper-{x}") for x in ("medium", "expert")]
    assert [len(half) for half in halves] == [2100, 2100]
    assert not np.array_equal(halves[0].observations[0], halves[0].observations[1000])
    full_size.generated_files(known_task("hopper-expert"))[1].unlink()
    made, generate = [], full_size.generate
    monkeypatch.setattr(full_size, "generate", lambda *x: made.append(x[1][:2]) or generate(*x))
    both = load_dataset("generated-full", env="hopper-medium-expert")
    assert made == [("expert", 1)]
    assert (both.actions == np.vstack([half.actions for half in halves])).all()
    assert both.has_next.all()


def test_a_maze_keeps_d4rls_quirks_across_pieces(few_rows, monkeypatch):
    monkeypatch.setattr(full_size, "ROWS", 60)
    monkeypatch.setattr(navigation, "EPISODE", 20)
    data = load_dataset("generated-full", env="antmaze-medium-diverse")
    assert (data.has_next.sum(), len(data.episode_returns)) == (57, 3)


def test_it_is_never_mixed_up_with_the_small_data(few_rows):
    names, folders, kinds = ("generated", "generated-full"), [], []
    for name in names:
        data = load_dataset(name, env="hopper-random")
        assert (data.origin.source, data.origin.asked_as) == ("generated", name)
        folders.append(default_path(data.task, data.origin, "rebrac", "small", 0).name)
        kinds.append(Data("generated", data.task.name, data.origin.name, "", False, "scores").kind)
    assert folders == [f"hopper-random-{name}-small-seed0" for name in names]
    assert kinds == ["generated", "generated, full size"]


@pytest.mark.parametrize("env", ["Pendulum-v1", "itpo/Hopper-v0"])
def test_a_task_with_no_d4rl_name_is_refused(env):
    with pytest.raises(ItpoError, match="no full-size generated data"):
        load_dataset("generated-full", env=env)


def test_a_released_programs_own_file_of_that_name_is_still_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    with (tmp_path / "generated-full").open("wb") as file:
        columns = {name: rng.normal(size=(9, 1)) for name in ("obs", "actions", "next_obs")}
        np.savez(file, rewards=rng.normal(size=9), terminals=np.arange(9) == 8, **columns)
    assert load_dataset("generated-full").origin.source == "file"
