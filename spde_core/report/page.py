"""report.html: one file that needs nothing beside it."""

import base64
import math
import shlex
from collections.abc import Iterable

import jinja2
import matplotlib as mpl
import yaml

from spde_core.report.grid_figure import grid_plots
from spde_core.report.remarks import remarks
from spde_core.report.results import Results
from spde_core.report.sample_figure import sample_plots
from spde_core.report.summary import Summary, tally
from spde_core.running import files
from spde_core.running.folder import Folder
from spde_core.studies.drawing import STYLE, Plot
from spde_core.studies.expansion import Expansion


def write_report(folder: Folder, expansion: Expansion) -> Summary:
    results = Results.read(folder)
    summary, failed = Summary.of(results), {row["case"] for row in results.failures}
    loaders = [
        jinja2.PackageLoader("spde_core.report"),
        jinja2.PackageLoader("spde_core.studies", "."),
    ]
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"cell": _cell, "plain": _plain, "tally": tally}
    (folder / "figures").mkdir(exist_ok=True)
    cases = [case for case in expansion.cases.values() if case.name not in failed]
    with mpl.rc_context(STYLE):
        figures = _saved([*sample_plots(cases), *grid_plots(cases)], folder)
        sections = []
        for kind, section in results.sections():
            for name, text in kind.texts(results.tables).items():
                files.write_text(folder / name, text)
            sections.append(
                templates.get_template(f"{kind.key}/page.html").render(
                    sentences=summary.by_kind[kind.key],
                    figures=_saved(kind.plots(results.tables, section), folder),
                    **kind.page(results.tables, section),
                )
            )
    recorded = results.record["study"]
    page = templates.get_template("report.html").render(
        study=expansion.study,
        record=results.record,
        keys={kind.key: recorded[kind.key] for kind, _ in expansion.study.sections()},
        paths=sorted({case.paths for case in cases}),
        study_file=yaml.dump(recorded, sort_keys=False, allow_unicode=True, width=200),
        file_name=shlex.quote(f"{expansion.study.name}.yaml"),
        summary=summary,
        remarks=remarks(expansion),
        figures=figures,
        sections=sections,
    )
    files.write_text(folder / "report.html", page)
    return summary


def _saved(plots: Iterable[Plot], folder: Folder) -> list[dict[str, str]]:
    saved = []
    for plot in plots:
        plot.save(folder / "figures")
        png = base64.b64encode((folder / "figures" / f"{plot.name}.png").read_bytes()).decode()
        saved.append({"name": plot.name, "caption": plot.caption, "png": png})
    return saved


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e9 else f"{value:.5g}"


def _plain(value: object) -> str:
    """A study's value as one would type it, without quotes."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_plain(item)}" for key, item in value.items()) + "}"
    return ", ".join(map(_plain, value)) if isinstance(value, list) else _cell(value)
