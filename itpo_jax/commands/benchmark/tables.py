"""Formats the benchmark as Markdown tables. A time is a median, with the lowest and highest."""

import itertools

from itpo_jax.commands.benchmark.record import Benchmark, Part
from itpo_jax.reports.text import markdown


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def _time(each: dict[str, float]) -> str:
    return "{} ({} to {})".format(*(_number(each[key]) for key in ("ms", "low", "high")))


def _ratio(slow: dict[str, float], fast: dict[str, float]) -> str:
    return f"{_number(slow['ms'] / fast['ms'])}×"


def _step(part: Part) -> str:
    times, rows = part["times"], []
    labels = {
        "baseline": "Baseline, float32",
        "float32": "Ours, float32",
        "bfloat16": "Ours, bfloat16",
    }
    if torch := part.get("torch"):
        labels |= {way: f"PyTorch {torch['version']}, {way}" for way in ("eager", "compiled")}
    if "default" in times:
        labels["default"] = "GuardedMPC (other settings)"
    for name, label in labels.items():
        rate = part["matmul_gflops"].get(name if name in ("bfloat16", "default") else "float32")
        share = ""
        if rate:
            share = f"{1000 * part['gflop'] / times[name]['ms'] / rate:.0%} of {rate:.0f} GFLOP/s"
        rows.append([label, _time(times[name]), _ratio(times["baseline"], times[name]), share])
    table = markdown(["Step", "ms", "Speed", "Share of the matmul rate"], rows)
    checked = f"PyTorch's gradient is within {torch['error']:.0e} of ours. " if torch else ""
    return (
        f"{table}\n\n{checked}The bfloat16 gradient's cosine with the float32 one is at least "
        f"{min(part['cosines']):.4f}, at {len(part['cosines'])} states of an episode."
    )


def _memory(part: Part) -> str:
    return f"Peak memory at H = 10, K = 10, M = {part['M']}: {part['gigabytes']:.2f} GB."


def latency_table(part: Part) -> str:
    rows = [
        [
            body,
            f"{each['period']:g}",
            *(_number(each[key]) for key in ("p50", "p99", "worst")),
            f"{each['late']} of {each['steps']:,}",
        ]
        for body, each in part.items()
    ]
    return markdown(
        ["Task", "Control period, ms", "p50, ms", "p99, ms", "Slowest, ms", "Late steps"], rows
    )


def _answer(part: Part) -> str:
    rows = []
    for period, both in part["periods"].items():
        for name, label in {"whole": "The whole step", "first": "The policy (act_first)"}.items():
            each, sooner = both[name], [both["whole"][k] / both[name][k] for k in ("p50", "p99")]
            rows.append(
                [
                    period,
                    label,
                    *(f"{1000 * each[key]:,.0f}" for key in ("p50", "p99", "worst")),
                    "{:.1f}× and {:.1f}×".format(*sooner) * (name == "first"),
                    f"{each['late']:.0f} of {each['steps']:,.0f}",
                    str(each.get("skipped", "")),
                ]
            )
    header = [
        "Period, ms",
        "Waits for",
        "p50, µs",
        "p99, µs",
        "Slowest, µs",
        "Sooner at p50 and p99",
    ]
    table = markdown([*header, "Late actions", "Skipped updates"], rows)
    return f"{table}\n\nPython's garbage collector ran {part['collections']} times in all."


def _anatomy(part: Part) -> str:
    labels = {
        "act": "The whole step",
        "program": "Its compiled program alone",
        "short": "The step with H = 1",
        "products": f"Bare products of as many FLOPs ({part['flops'] / 1e6:.1f} million)",
    }
    times = part["times"]
    rows = [
        [label, _time(times[name]), f"{times[name]['ms'] / times['act']['ms']:.0%}"]
        for name, label in labels.items()
    ]
    return markdown(["", "ms", "Share of the step"], rows)


def _launch(part: Part) -> str:
    times, rows = part["times"], []
    labels = {
        "run": "load_controller",
        "file": "load_exported",
        "early": "load_exported(wait=False), acting first",
    }
    for name, label in labels.items():
        rows.append([label])
        for cache in ("", " cached"):
            rows[-1] += [
                _time(times[name + cache]),
                _ratio(times["run" + cache], times[name + cache]),
            ]
    header = ["Loaded by", "With no cache, ms", "Speed", "With JAX's cache warm, ms", "Speed"]
    return f"{markdown(header, rows)}\n\nThe file has {part['megabytes']:.1f} MB."


def native_table(part: Part) -> str:
    paced, warm, sizes = part["paced"], part["warm"], part["bytes"]
    labels = {
        "jax": "JAX's whole step",
        "c": "C's whole step",
        "answer": "C's answer, acting first",
    }
    rows = [
        [
            label,
            *(f"{1000 * paced[name][key]:,.0f}" for key in ("p50", "p99")),
            *(f"{paced['jax'][key] / paced[name][key]:.1f}×" for key in ("p50", "p99")),
        ]
        for name, label in labels.items()
    ]
    return (
        f"{markdown(['', 'p50, µs', 'p99, µs', 'Speed at p50', 'At p99'], rows)}\n\n"
        f"With warm caches, C's step is {_ratio(warm['jax'], warm['c'])} as fast as JAX's, and "
        f"runs at {warm['products']['ms'] / warm['c']['ms']:.0%} of the rate of XLA's bare "
        f"matrix-vector products. From its launch it acts in {_number(part['start']['c']['ms'])} "
        f"ms, which is {_ratio(part['start']['jax'], part['start']['c'])} sooner than an `.npz` "
        f"export with JAX's cache. The program has {sizes['program'] / 1e6:.1f} MB, and its state "
        f"{sizes['state'] / 1e6:.1f} MB."
    )


def _versus(part: Part) -> str:
    step, training = part["step"], part["training"]
    sides = "other", "this"
    rows = [
        ["The default step, ms", *(_time(step[x]) for x in sides), _ratio(*map(step.get, sides))],
        [
            "Training on 10,000 rows, s",
            *(_number(training[x]["ms"] / 1000) for x in sides),
            _ratio(*map(training.get, sides)),
        ],
    ]
    return markdown(["", part["other"], "This version", "Speed"], rows)


def _episodes(part: Part) -> str:
    rows = [
        [slots, _time(each), _number(1000 / each["ms"]), _ratio(part["1"], each)]
        for slots, each in part.items()
    ]
    return markdown(["Episodes at once", "ms per step", "Steps per second", "Speed"], rows)


def _updates(part: Part) -> str:
    rows = []
    for name, size in itertools.product(("float32", "bfloat16"), ("256", "1024")):
        ours, theirs = (part["times"].get(f"{who} {size}") for who in (name, "d3rlpy"))
        peer = [_time(theirs), _ratio(theirs, ours)] if theirs else ["not run", ""]
        rows.append([f"{size}, {name}", _number(1000 / ours["ms"]), _time(ours), *peer])
    peer_name = f"d3rlpy {part['d3rlpy'] or ''}".strip()
    return markdown(
        ["Batch", "Updates per second", "Ours, ms", f"{peer_name}, float32, ms", "Speed"], rows
    )


def _start(part: Part) -> str:
    share = part["second"]["ms"] / part["first"]["ms"]
    row = [_time(part["first"]), _time(part["second"]), f"{share:.0%}"]
    return markdown(["First start, ms", "Second start, ms", "Share"], [row])


def _by_setting(part: Part) -> str:
    return markdown(["Setting", "ms per step"], [[name, _time(t)] for name, t in part.items()])


def _samplers(part: Part) -> str:
    rows = []
    for name in dict.fromkeys(key.rpartition(" ")[0] for key in part):
        rows.append([name])
        body = name.partition(" ")[0]
        for kind in ("forward", "gradient"):
            each = part[f"{name} {kind}"]
            rows[-1] += [_time(each), _ratio(each, part[f"{body} meanflow {kind}"])]
    return markdown(["Sampler", "Forward, ms", "Cost", "With gradient, ms", "Cost"], rows)


def _costs(part: Part) -> str:
    rows = [
        [name, _number(part["training"][name] / 1000), _time(each)]
        for name, each in part["acting"].items()
    ]
    return markdown(["System", "Training, s", "ms per action"], rows)


_TABLES = {
    "step": _step,
    "memory": _memory,
    "latency": latency_table,
    "unpaced": latency_table,
    "answer": _answer,
    "anatomy": _anatomy,
    "launch": _launch,
    "native": native_table,
    "versus": _versus,
    "episodes": _episodes,
    "updates": _updates,
    "start": _start,
    "scaling": _by_setting,
    "samplers": _samplers,
    "particles": _by_setting,
    "planners": _by_setting,
    "systems": _by_setting,
    "costs": _costs,
    "seeds": _by_setting,
    "filling": _by_setting,
}


def render(found: Benchmark) -> dict[str, str]:
    machine = "{cpu}, {cores} cores; device: {device}; Python {python}, JAX {jax}."
    parts = {name: _TABLES[name](part) for name, part in found.parts.items()}
    return {"machine": "Machine: " + machine.format(**found.machine)} | parts
