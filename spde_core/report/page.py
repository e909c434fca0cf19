"""report.html: one file that needs nothing beside it."""

import base64
import shlex
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import matplotlib as mpl
import yaml

from spde_core.report.figures import case_plots
from spde_core.report.pdf_files import PdfFiles
from spde_core.report.remarks import remarks
from spde_core.report.results import Results
from spde_core.report.statement import Statement
from spde_core.report.summary import Summary
from spde_core.report.templating import templates
from spde_core.running import files
from spde_core.running.folder import Folder
from spde_core.studies.drawing import STYLE, Plot
from spde_core.studies.expansion import Expansion


def write_report(folder: Folder, expansion: Expansion | None, pdfs: PdfFiles) -> Summary:
    """Without the cases, it lacks their figures and the remarks on their equations."""
    results, pages = Results.read(folder), templates()
    summary, study, recorded = Summary.of(results), results.study, results.record["study"]
    (folder / "figures").mkdir(exist_ok=True)
    saved = partial(_saved, folder=folder / "figures", pdfs=pdfs)
    with mpl.rc_context(STYLE):
        figures, sections = saved(case_plots(results, expansion)), []
        for kind, section in results.sections():
            for name, text in kind.texts(results.tables).items():
                files.write_text(folder / name, text)
            sections.append(
                pages.get_template(f"{kind.key}/page.html").render(
                    sentences=summary.by_kind[kind.key],
                    figures=saved(kind.plots(results.tables, section)),
                    **kind.page(results.tables, section),
                )
            )
    page = pages.get_template("report.html").render(
        study=study,
        statement=Statement.of(study.equation),
        record=results.record,
        keys={kind.key: recorded[kind.key] for kind, _ in study.sections()},
        study_file=yaml.dump(recorded, sort_keys=False, allow_unicode=True, width=200),
        file_name=shlex.quote(f"{study.name}.yaml"),
        summary=summary,
        remarks=remarks(expansion) if expansion else [],
        figures=figures,
        sections=sections,
    )
    pdfs.finish()
    files.write_text(folder / "report.html", page)
    return summary


def _saved(plots: Iterable[Plot], folder: Path, pdfs: PdfFiles) -> list[dict[str, str]]:
    saved = []
    for plot in plots:
        (folder / f"{plot.name}.png").write_bytes(png := plot.as_png())
        pdfs.add(plot.figure, folder / f"{plot.name}.pdf")
        for name, figure in plot.single_panels():
            pdfs.add(figure, folder / "panels" / f"{name}.pdf")
        encoded = base64.b64encode(png).decode()
        saved.append({"name": plot.name, "caption": plot.caption, "png": encoded})
    return saved
