"""The benchmark's JSON as Markdown tables. A time is a median, with the lowest and highest."""

import itertools

from experiments.benchmark.record import Benchmark, Part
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
    if "default" in times:
        labels["default"] = "Default FlowMPC (other settings)"
    for name, label in labels.items():
        rate = part["matmul_gflops"].get("float32" if name == "baseline" else name)
        share = ""
        if rate:
            share = f"{1000 * part['gflop'] / times[name]['ms'] / rate:.0%} of {rate:.0f} GFLOP/s"
        rows.append([label, _time(times[name]), _ratio(times["baseline"], times[name]), share])
    table = markdown(["Step", "ms", "Speed", "Share of the matmul rate"], rows)
    return (
        f"{table}\n\nThe bfloat16 gradient's cosine with the float32 one is at least "
        f"{min(part['cosines']):.4f}, at {len(part['cosines'])} states of an episode."
    )


def _memory(part: Part) -> str:
    return f"Peak memory at H = 10, K = 10, M = {part['M']}: {part['gigabytes']:.2f} GB."


def _latency(part: Part) -> str:
    rows = [
        [
            body,
            f"{each['period']:g}",
            *(_number(each[key]) for key in ("p50", "p99", "worst")),
            f"{each['late']} of {each['steps']:,}",
        ]
        for body, each in part.items()
    ]
    return markdown(["Task", "Control period, ms", "p50", "p99", "Slowest", "Late steps"], rows)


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
    for name in dict.fromkeys(key.split()[0] for key in part):
        rows.append([name])
        for kind in ("forward", "gradient"):
            each = part[f"{name} {kind}"]
            rows[-1] += [_time(each), _ratio(each, part[f"meanflow {kind}"])]
    return markdown(["Sampler", "Forward, ms", "Cost", "With gradient, ms", "Cost"], rows)


_TABLES = {
    "step": _step,
    "memory": _memory,
    "latency": _latency,
    "episodes": _episodes,
    "updates": _updates,
    "start": _start,
    "scaling": _by_setting,
    "samplers": _samplers,
    "particles": _by_setting,
    "planners": _by_setting,
}


def render(found: Benchmark) -> dict[str, str]:
    machine = "{cpu}, {cores} cores; device: {device}; Python {python}, JAX {jax}."
    parts = {name: _TABLES[name](part) for name, part in found.parts.items()}
    return {"machine": "Machine: " + machine.format(**found.machine)} | parts
