"""The figures, and report.html: one file that needs nothing beside it."""

import base64
import shlex
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import yaml
from matplotlib.figure import Figure

from spde_core.report.grid_figure import grid_plots
from spde_core.report.mesh_figure import mesh_plots
from spde_core.report.pdf_files import PdfFiles
from spde_core.report.remarks import remarks
from spde_core.report.sample_figure import sample_plots
from spde_core.report.statement import Statement
from spde_core.report.summary import Results, Summary
from spde_core.report.templating import templates
from spde_core.running.storage import files
from spde_core.running.storage.folder import Folder
from spde_core.spaces.registry import takes_a_mesh
from spde_core.studies.drawing import Plot, styled
from spde_core.studies.expansion import Expansion


def case_plots(results: Results, expansion: Expansion | None) -> list[Plot]:
    """Return the figures that belong to no kind of study: a path, a mesh and the time grids."""
    failed = {row["case"] for row in results.failures}
    all_cases = expansion.cases.values() if expansion else ()
    cases = [case for case in all_cases if case.name not in failed]
    on_meshes = (case for case in cases if takes_a_mesh(case.scheme.spatial))
    meshes = mesh_plots([problem for case in on_meshes for problem in case.problems_shown()])
    return [*sample_plots(cases), *meshes, *grid_plots(cases)]


def all_figures(results: Results, expansion: Expansion | None) -> dict[str, Figure]:
    """Return the report's figures and their single panels, by the names of their files."""
    with styled():
        plots = case_plots(results, expansion)
        plots += [
            plot
            for kind, section in results.sections()
            for plot in kind.plots(results.tables, section, results.folder)
        ]
        panels = {name: figure for plot in plots for name, figure in plot.single_panels()}
    return {plot.name: plot.figure for plot in plots} | panels


def write_report(folder: Folder, expansion: Expansion | None, pdfs: PdfFiles) -> Summary:
    """Write the page, the figures and any documents, and return the summary.

    Without the `expansion`, the page lacks the cases' figures and the remarks on their equations.
    """
    # The page outlives the present state of the folder.
    results, pages = replace(Results.read(folder), notice=None), templates()
    summary, study, recorded = Summary.of(results), results.study, results.record["study"]
    (folder / "figures").mkdir(exist_ok=True)
    saved = partial(_saved, folder=folder / "figures", pdfs=pdfs)
    with styled():
        figures, sections, openings = saved(case_plots(results, expansion)), [], {}
        for kind, section in results.sections():
            for name, text in kind.texts(results.tables, section, study.equation).items():
                files.write_text(folder / name, text)
            plots = list(kind.plots(results.tables, section, folder))
            openings[kind.key] = saved(plot for plot in plots if plot.opens)
            sections.append(
                pages.get_template(f"{kind.key}/page.html").render(
                    sentences=summary.by_kind[kind.key],
                    figures=saved(plot for plot in plots if not plot.opens),
                    **kind.page(results.tables, section),
                )
            )
    page = pages.get_template("report.html").render(
        study=study,
        statement=Statement.of(
            study.equation, next(iter(expansion.cases.values()), None) if expansion else None
        ),
        record=results.record,
        keys={kind.key: recorded[kind.key] for kind, _ in study.sections()},
        study_file=yaml.dump(recorded, sort_keys=False, allow_unicode=True, width=200),
        file_name=shlex.quote(f"{study.name}.yaml"),
        summary=summary,
        remarks=remarks(expansion) if expansion else [],
        openings=openings,
        figures=figures,
        sections=sections,
    )
    pdfs.finish()
    files.write_text(folder / "report.html", page)
    return summary


def _saved(plots: Iterable[Plot], folder: Path, pdfs: PdfFiles) -> list[dict[str, str]]:
    """Save each plot's files, and return what the page needs to embed it."""
    saved = []
    for plot in plots:
        (folder / f"{plot.name}.png").write_bytes(png := plot.as_png())
        pdfs.add(plot.figure, folder / f"{plot.name}.pdf")
        for name, figure in plot.single_panels():
            pdfs.add(figure, folder / "panels" / f"{name}.pdf")
        for name, write in plot.attachments.items():
            write(folder / name)
        encoded = base64.b64encode(png).decode()
        saved.append({"name": plot.name, "caption": plot.caption, "png": encoded})
    return saved
