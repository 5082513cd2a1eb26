"""Writes a report's files: each table in three formats, the figures, and one whole page."""

import base64
from pathlib import Path

import jinja2

from itpo_jax.reports import text
from itpo_jax.reports.figures import pictures_of
from itpo_jax.reports.study import Study
from itpo_jax.reports.tables import tables_of
from itpo_jax.store.location import Location
from itpo_jax.store.outputs import write_folder

_ORDER = (
    "failures",
    "gains",
    "aggregates",
    "profiles",
    "improvement",
    "pairs",
    "quoted",
    "quoted_ablations",
    "ablations",
    "latency",
    "training",
    "learning",
    "diagnostics",
)
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
)
_TEMPLATES.filters["base64"] = lambda content: base64.b64encode(content).decode()
_TEMPLATES.tests["bold"] = lambda cell: isinstance(cell, text.Bold)


def _overview(study: Study) -> str:
    runs = {(cell.data, cell.agent, seed) for cell in study.cells for seed in cell.pairs}
    episodes = sum(len(pairs) for cell in study.cells for pairs in cell.pairs.values())
    devices = sorted(
        {r.versions.get("device", "unknown") for cell in study.cells for r in cell.results}
    )
    datasets = {cell.data for cell in study.cells}
    overview = (
        f"Datasets: {len(datasets)}. Trained agents: {len(runs)}. Paired episodes: {episodes:,}. "
        f"Played on: {', '.join(devices)}."
    )
    if not all(data.verified for data in datasets):
        overview += (
            " Only data marked (d4rl) is a verified D4RL dataset; the rest gives no D4RL result."
        )
    return overview


def write_report(study: Study, title: str, out: Location) -> None:
    tables = {name: table for name, table in tables_of(study).items() if table.rows}
    pictures, overview = pictures_of(study), _overview(study)
    present = [name for name in dict.fromkeys([*_ORDER, *tables]) if name in tables | pictures]
    sections = [(name, pictures.get(name), tables.get(name)) for name in present]
    page = _TEMPLATES.get_template("page.html")
    files = {
        "report.html": page.render(title=title, overview=overview, sections=sections) + "\n",
        "report.md": "\n".join([f"{overview}\n", *map(text.as_markdown, tables.values())]),
        **{f"{name}.csv": text.as_csv(table) for name, table in tables.items()},
        **{f"{name}.tex": text.as_latex(table) for name, table in tables.items()},
    }
    contents = {name: content.encode() for name, content in files.items()}
    contents |= {f"{name}.png": picture.png for name, picture in pictures.items()}
    contents |= {f"{name}.pdf": picture.pdf for name, picture in pictures.items()}
    write_folder(out, contents)
