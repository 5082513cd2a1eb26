"""Implements Algorithm 1 with DDIM in PyTorch, as its users would. It imports nothing of ours.

For a line `eager` or `compiled`, it takes one step. A second word names a file for the gradient.
Its arguments are the weights' file and a device, `cpu` or `cuda`.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

CHUNK = 512  # particles at a time, which is faster on a CPU than all at once


def _serve(path: str, device: str) -> None:
    import torch
    from torch.nn import functional as F

    if device == "cuda":
        torch.set_float32_matmul_precision("high")  # TF32, which is JAX's default there
    with np.load(path) as file:
        w = {name: torch.from_numpy(np.array(file[name])).to(device) for name in file}
    chunk = CHUNK if device == "cpu" else len(w["noise"])
    actor = [x.requires_grad_() for name, x in w.items() if name.startswith("actor.")]

    def network(name: str, activation: Any) -> Callable[[Any], Any]:
        def layer(kind: str, *parts: str) -> list[Any]:
            return [w.get(f"{name}.{kind}.{part}") for part in parts]

        depth = sum(key.startswith(f"{name}.hidden") for key in w) // 2
        hidden = [layer(f"hidden_{i}", "kernel", "bias") for i in range(depth)]
        norms = [layer(f"norm_{i}", "scale", "bias") for i in range(depth)]
        last, last_bias = layer("output", "kernel", "bias")

        def run(x: Any) -> Any:
            for (kernel, bias), (scale, shift) in zip(hidden, norms, strict=True):
                x = activation(torch.addmm(bias, x, kernel))
                x = x if scale is None else F.layer_norm(x, scale.shape, scale, shift, 1e-6)
            return torch.addmm(last_bias, x, last)

        return run

    pi, *critics = (network(name, F.relu) for name in ("actor", "critic.q_0", "critic.q_1"))
    rest, reward = (network(name, F.silu) for name in ("sampler.rest", "reward"))
    times = w["times"] @ w["sampler.time.kernel"] + w["sampler.noisy.bias"]

    def denoise(x: Any, condition: Any, time: Any, now: Any, then: Any) -> Any:
        eps = rest(F.silu(x @ w["sampler.noisy.kernel"] + condition + time))
        clean = (x - (1 - now).sqrt() * eps) / now.sqrt()
        return then.sqrt() * clean + (1 - then).sqrt() * eps

    def inputs(name: str, s: Any, a: Any) -> Any:
        return torch.cat([(s - w[f"{name}_states.mean"]) / w[f"{name}_states.std"], a], 1)

    def act(s: Any) -> Any:
        return pi(s).tanh()

    def earned(s: Any, a: Any) -> Any:
        return reward(inputs("reward", s, a)) * w["reward_targets.std"] + w["reward_targets.mean"]

    def value(s: Any, a: Any) -> Any:
        return torch.minimum(*(critic(torch.cat([s, a], 1)) for critic in critics))

    def step(denoise: Any, act: Any, earned: Any, value: Any) -> Any:
        for x in actor:
            x.grad = None
        for noise in w["noise"].split(chunk):
            s, total = w["state"].repeat(len(noise), 1), 0.0
            for j, x in enumerate(noise[:, :, 0].transpose(0, 1).contiguous()):
                a = act(s)
                total = total + w["discount"] ** j * earned(s, a)
                condition = inputs("sampler", s, a) @ w["sampler.condition.kernel"]
                for time, now, then in zip(times, w["signal"], w["signal"][1:], strict=False):
                    x = denoise(x, condition, time, now, then)
                s = x * w["sampler_targets.std"] + w["sampler_targets.mean"]
            returns = total + w["discount"] ** noise.shape[1] * value(s, act(s))
            (returns.sum() / len(w["noise"])).backward()
        return torch.cat([x.grad.ravel() for x in actor])

    # By part: the whole unrolled rollout would take many minutes to compile.
    parts = denoise, act, earned, value
    ways = {"eager": parts, "compiled": tuple(map(torch.compile, parts))}
    print(torch.__version__, flush=True)
    for line in sys.stdin:
        way, *out = line.split(maxsplit=1)
        gradient = step(*ways[way])
        float(gradient[0])  # which waits for the device
        if out:
            np.save(out[0].strip(), gradient.cpu().numpy())
        print("done", flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
