"""Makes the manual's tables of speed. Only latency is a time; the rest are ratios within a part."""

from typing import Any

from itpo_jax.commands.benchmark.tables import latency_table, native_table
from itpo_jax.reports.text import markdown

Parts = dict[str, Any]


def _ratio(slow: Parts, fast: Parts) -> str:
    return f"{slow['ms'] / fast['ms']:.1f}×"


def _acting_first(parts: Parts) -> str:
    rows = [
        [
            period,
            *(f"{both['whole'][key] / both['first'][key]:.1f}×" for key in ("p50", "p99")),
            "{:.0f} / {:.0f}".format(*(both[name]["late"] for name in ("whole", "first"))),
            f"{both['first']['skipped']} of {both['first']['steps']:,.0f}",
        ]
        for period, both in parts["answer"]["periods"].items()
    ]
    header = ["Period, ms", "Sooner at p50", "At p99", "Late actions, without / with"]
    return markdown([*header, "Skipped updates"], rows)


def _step(parts: Parts) -> str:
    times, particles = parts["anatomy"]["times"], parts["particles"]
    shares = {
        "Its compiled program alone": times["program"]["ms"] / times["act"]["ms"],
        "With H = 1": times["short"]["ms"] / times["act"]["ms"],
        "Bare products of as many FLOPs": times["products"]["ms"] / times["act"]["ms"],
        **{f"With M = {M}": particles[f"M={M}"]["ms"] / particles["M=1"]["ms"] for M in (10, 40)},
        "Evaluating 16 episodes at once": parts["episodes"]["16"]["ms"]
        / parts["episodes"]["1"]["ms"],
    }
    return markdown(["", "Time per step"], [[name, f"{x:.2f}×"] for name, x in shares.items()])


def _versus(parts: Parts) -> str:
    step, training = (parts["versus"][name] for name in ("step", "training"))
    return (
        f"Against release {parts['versus']['other']}, which does not follow its plant, a step with "
        f"warm caches takes {_ratio(step['this'], step['other'])} as long, and training on 10,000 "
        f"rows {_ratio(training['this'], training['other'])}."
    )


def _launch(parts: Parts) -> str:
    labels = {
        "run": "load_controller",
        "file": "load_exported",
        "early": "The same, with wait=False",
    }
    times = parts["launch"]["times"]
    rows = [
        [label, *(f"{times[name + cache]['ms'] / 1000:.1f}" for cache in ("", " cached"))]
        for name, label in labels.items()
    ]
    return markdown(["Loaded by", "With no cache, s", "With JAX's cache, s"], rows)


def _paper_sizes(parts: Parts) -> str:
    part = parts["step"]
    labels = {
        "float32": "Ours, float32",
        "bfloat16": "Ours, bfloat16",
        **{way: f"PyTorch {part['torch']['version']}, {way}" for way in ("eager", "compiled")},
    }
    rows = []
    for name, label in labels.items():
        rate = part["matmul_gflops"]["bfloat16" if name == "bfloat16" else "float32"]
        share = 1000 * part["gflop"] / part["times"][name]["ms"] / rate
        rows.append([label, _ratio(part["times"]["baseline"], part["times"][name]), f"{share:.0%}"])
    return (
        f"{markdown(['Step', 'Speed over plain JAX', 'Share of the matmul rate'], rows)}\n\n"
        f"PyTorch's gradient is within {part['torch']['error']:.0e} of ours, and the bfloat16 "
        f"gradient's cosine with ours is at least {min(part['cosines']):.4f}. At H = 10 and "
        f"M = {parts['memory']['M']}, the process peaks at {parts['memory']['gigabytes']:.2f} GB."
    )


def _updates(parts: Parts) -> str:
    times, kinds = parts["updates"]["times"], ("float32", "bfloat16")
    rows = [
        [size, *(_ratio(times[f"d3rlpy {size}"], times[f"{kind} {size}"]) for kind in kinds)]
        for size in ("256", "1024")
    ]
    return markdown(["Batch", *(f"Speed in {kind}" for kind in kinds)], rows)


def _scaling(parts: Parts) -> str:
    times, samplers = parts["scaling"], parts["samplers"]
    names = [name for name in times if name not in ("base", "M=4096")]
    step = markdown(
        names, [[f"{times[name]['ms'] / times['M=4096']['ms']:.2f}×" for name in names]]
    )
    ratios = {
        kind: [
            each["ms"] / samplers[f"{name.split()[0]} meanflow {kind}"]["ms"]
            for name, each in samplers.items()
            if "K=" in name and name.endswith(kind)
        ]
        for kind in ("forward", "gradient")
    }
    forward, gradient = (f"{min(each):.0f} to {max(each):.0f}" for each in ratios.values())
    return (
        f"{step}\n\nFor K from 10 to 50, diffusion costs {forward} times as much as MeanFlow "
        f"forward, and {gradient} times with the gradient."
    )


def tables(parts: Parts) -> dict[str, str]:
    makers = (_acting_first, _step, _versus, _launch, _paper_sizes, _updates, _scaling)
    found = {make.__name__.strip("_"): make(parts) for make in makers}
    return found | {
        "latency": latency_table(parts["latency"]),
        "native": native_table(parts["native"]),
    }
