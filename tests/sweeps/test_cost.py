"""What a sweep will cost, and how it is dealt to hosts and devices."""

import re

import jax
import jax.numpy as jnp
import pytest

from itpo_jax.commands import sweep
from itpo_jax.control.cost import _one_pass
from itpo_jax.core.recipe import DatasetFacts
from itpo_jax.planning import tt
from itpo_jax.run.presets import settings_for
from itpo_jax.sweeps import cost, plan, trials, work
from itpo_jax.sweeps.files import read_grids
from tests.conftest import ROOT

STUDY = [f"sweeps/paper/{name}.toml" for name in ("main", "ablations", "sac_rnd", "grad_mpc")]


def test_one_trial_by_hand():
    grid = {"env": "walker2d-medium", "update": "paper", "sampler": "diffusion"}
    found = trials.trials_of([grid], "paper")
    model, agent = 2 * 512 * (2 * 512 + 34), 2 * 256 * (2 * 256 + 34)
    assert cost.training_flops(found) == 12.5 * agent * 1024e6 + 2 * 3 * model * 2048 * 200_000
    particle = 2 * 5 * (10 + 1) * model + (2 * 2 + 3 * 6) * agent
    assert cost.trial_flops(found) == [particle * 4096 * 1000 * 10]


@pytest.mark.parametrize("stage", ["tt", "diffuser"])
def test_a_sequence_models_pass_costs_about_what_xla_counts(stage):
    settings = settings_for("paper", DatasetFacts())
    config = settings.stages[stage]
    if stage == "tt":
        net, inputs = tt._Transformer(config, 25), [jnp.zeros(25 * config.window, int)]
    else:
        net, inputs = config.nets()[0], [jnp.zeros((config.horizon, 23)), jnp.ones(())]
    params = jax.eval_shape(net.init, jax.random.key(0), *inputs)
    counted = jax.jit(net.apply).lower(params, *inputs).cost_analysis()["flops"]
    assert 0.65 < _one_pass(settings, stage) / counted < 1.35


def test_a_dry_run_prices_the_papers_study_within_sixty_device_hours(tmp_path, capsys):
    def hours(*files):
        assert sweep.main([*files, "--dry_run", f"--out={tmp_path}"]) == 0
        return float(re.search(r"([\d.]+) device-hours", capsys.readouterr().out)[1])

    assert 10 < hours(*STUDY) <= 60 < hours("sweeps/paper/diffmpc.toml")


@pytest.mark.parametrize("workers", [2, 7, 16, 50])
def test_hosts_get_every_trial_once_and_even_loads(workers):
    grids = [grid for name in STUDY[:2] for grid in read_grids(ROOT / "experiments" / name)]
    hands = plan.deal(plan.Sweep(grids=grids, out="", runs="", together=16), workers)
    dealt = [[trial for share in hand for trial in share] for hand in hands]
    names = sorted(trial.file_name for own in dealt for trial in own)
    assert names == sorted(trial.file_name for trial in trials.trials_of(grids, "paper"))
    assert sum(len({t.run_name for t in own}) for own in dealt) == 213  # none is trained twice
    loads = list(map(cost.flops, dealt))
    largest = max(map(cost.flops, plan.shares([t for own in dealt for t in own], 1)))
    assert max(loads) <= max(1.1 * sum(loads) / workers, 1.001 * largest)


def test_an_accelerator_trains_the_tuning_seed_beside_ten_others(
    pendulum_log, tmp_path, monkeypatch
):
    batches = []

    def note(runs, *_):
        batches.append([run.seed for run in runs])
        raise KeyboardInterrupt

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_device_count", lambda: 1)
    monkeypatch.setattr(work, "train_together", note)
    flags = ["--env=Pendulum-v1", f"--dataset={pendulum_log}", f"--out={tmp_path}"]
    assert sweep.main([*flags, "--seed=1,2,3,4,5,6,7,8,9,10", "--tune=eta", "--eta=1,2"]) == 130
    assert batches == [list(range(11))]
