"""Measures what each of the choices for an accelerator gains, against not making it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from itpo_jax.agents import rebrac
from itpo_jax.commands.benchmark.paper_sizes import ETA, PAPER, H, K, M
from itpo_jax.commands.benchmark.subjects import Bench, first_observation
from itpo_jax.commands.benchmark.timing import interleave, per_call
from itpo_jax.control.defaults import control_settings
from itpo_jax.control.model import Trained, WithCritic
from itpo_jax.core.devices import Stack
from itpo_jax.core.types import Array
from itpo_jax.data.batches import as_batch
from itpo_jax.data.load import load_dataset
from itpo_jax.planning.itpo import itpo
from itpo_jax.training.loop import ACCELERATOR_UNROLL, make_advance
from itpo_jax.world import diffusion

SEEDS = 8


def seeds(bench: Bench) -> dict[str, Any]:
    """Times one of ReBRAC's updates at the paper's sizes, alone and for many seeds.

    One seed's `error` is how far running kernels side by side moves the weights, over their norm.
    """
    data, count = load_dataset("generated", env="hopper-medium-replay"), bench.scaled(1024)
    config = rebrac.RebracConfig(width=8, batch_size=8) if bench.quick else rebrac.RebracConfig()
    learner = rebrac.agent(config, data.spaces.action_size, 0.99).learner
    rows, key = as_batch(data, 1.0), jax.random.key(0)
    state = jax.jit(learner.init)(key, rows)

    def updates(members: int, concurrent: bool = True) -> Callable[[], Any]:
        stack = Stack(members)
        states, copies, keys, sizes = (
            stack.put([each] * members)
            for each in (state, rows, jax.random.key_data(key), np.int32(len(rows)))
        )
        inputs = states, copies, jax.random.wrap_key_data(keys), 0, count, sizes
        advance = make_advance(learner, stack, ACCELERATOR_UNROLL, concurrent=concurrent)
        return functools.partial(advance, *inputs)

    contenders = {
        "1 seed": updates(1),
        "1 seed, kernels in order": updates(1, concurrent=False),
        f"{SEEDS} seeds": updates(SEEDS),
    }
    times = interleave(contenders, bench.rounds)
    ours, plain = (ravel_pytree(call()[0].critic.params)[0] for call in [*contenders.values()][:2])
    error = float(np.linalg.norm(ours - plain) / np.linalg.norm(plain))
    found = {name: per_call(each, count) for name, each in times.items()}
    return found | {"1 seed": found["1 seed"] | {"error": error}}


def filling(bench: Bench) -> dict[str, Any]:
    """Times DiffMPC's step for one episode: with a denoising loop, unrolled, and beside others."""
    run = bench.paper_run()
    trained, s = jax.device_put(WithCritic.load(run, "diffusion")), first_observation(run)
    control = control_settings(run, PAPER)
    config = run.settings.of("diffusion", diffusion.DiffusionConfig)
    steps_ahead, particles, chunk = 1 if bench.quick else H, bench.scaled(M), control.planning.chunk

    def steps(episodes: int, unroll: int) -> Callable[[], object]:
        sample = diffusion.sampler(config, len(s), K=K, unroll=unroll).sample

        def step(trained: Trained, s: Array, key: Array) -> Any:
            dynamics = functools.partial(sample, trained.sampler)
            model = dataclasses.replace(trained.model(run, control), dynamics=dynamics)
            planner = itpo(
                model, trained.agent.actor, optax.sgd(ETA), H=steps_ahead, M=particles, chunk=chunk
            )
            return planner.step(planner.init(key), s)

        inputs = trained, np.tile(s, (episodes, 1)), jax.random.split(jax.random.key(0), episodes)
        return functools.partial(jax.jit(jax.vmap(step, (None, 0, 0))), *inputs)

    cases = {"1 episode": (1, K), "1 episode, denoised in a loop": (1, 1), "4 episodes": (4, K)}
    times = interleave({name: steps(*case) for name, case in cases.items()}, bench.rounds)
    return {name: per_call(times[name], episodes) for name, (episodes, _) in cases.items()}
