"""A report's files: each table in three formats, the figures, and one self-contained page."""

import base64
import html
import re
from pathlib import Path

from itpo_jax.reports import text
from itpo_jax.reports.figures import Picture, pictures_of
from itpo_jax.reports.study import Study
from itpo_jax.reports.tables import tables_of
from itpo_jax.store.outputs import write_folder

_ORDER = (
    "failures",
    "gains",
    "aggregates",
    "quoted",
    "ablations",
    "latency",
    "learning",
    "diagnostics",
)
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 78rem; margin: 2rem auto; padding: 0 1rem; }
h1 { overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5d9e0; }
p { max-width: 50rem; color: #49505a; }
nav a { margin-right: 1.2rem; color: #1f6fd0; display: inline-block; }
img { max-width: 100%; }
.wide { overflow: auto; max-height: 80vh; }
table { border-collapse: collapse; font-size: 13px; }
th, td { padding: .25rem .6rem; text-align: left; }
th { position: sticky; top: 0; background: #e8ecf2; }
tbody tr:nth-child(even) { background: #f5f7fa; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
</style>
"""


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


def _section(name: str, picture: Picture | None, table: text.Table | None) -> tuple[str, str]:
    title, parts = next(each.title for each in (picture, table) if each), []
    if picture:
        data = base64.b64encode(picture.png).decode()
        parts += [f"<p>{html.escape(picture.note)}</p>"]
        parts += [f'<img alt="{picture.title}" src="data:image/png;base64,{data}">']
    if table:
        parts += [f"<p>{html.escape(table.note)}</p>", text.as_html(table)]
    return f'<a href="#{name}">{title}</a>', "\n".join([f'<h2 id="{name}">{title}</h2>', *parts])


def write_report(study: Study, title: str, out: Path) -> None:
    tables = {name: table for name, table in tables_of(study).items() if table.rows}
    pictures, overview = pictures_of(study), _overview(study)
    present = [name for name in dict.fromkeys([*_ORDER, *tables]) if name in tables | pictures]
    links, sections = zip(
        *(_section(n, pictures.get(n), tables.get(n)) for n in present), strict=True
    )
    heading = html.escape(title)
    page = [
        _HEAD,
        f"<title>{heading}</title>",
        f"<h1>{heading}</h1>",
        f"<p>{html.escape(overview)}</p>",
    ]
    files = {
        "report.html": "\n".join([*page, f"<nav>{''.join(links)}</nav>", *sections, "</html>\n"]),
        "report.md": "\n".join([f"{overview}\n", *map(text.as_markdown, tables.values())]),
        **{f"{name}.csv": text.as_csv(table) for name, table in tables.items()},
        **{f"{name}.tex": text.as_latex(table) for name, table in tables.items()},
    }
    contents = {name: content.encode() for name, content in files.items()}
    contents |= {f"{name}.png": picture.png for name, picture in pictures.items()}
    write_folder(out, contents, _files_of_page)


def _files_of_page(folder: Path) -> set[str]:
    """Those that a report's page has a section for."""
    path = folder / "report.html"
    page = path.read_text(errors="replace") if path.is_file() else ""
    names = {"report.html", "report.md"}
    for name, body in re.findall(r'(?s)<h2 id="(\w+)">(.*?)(?=<h2 |$)', page):
        kinds = ["csv", "tex"] * ("<table>" in body) + ["png"] * ("<img " in body)
        names |= {f"{name}.{kind}" for kind in kinds}
    return names if page.startswith(_HEAD) else set()
