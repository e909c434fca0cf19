"""report.html: one file that needs nothing beside it."""

import base64
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
import yaml

from spde_core.analysis.judgement import CHECKS, HOLDS, NOT_APPLICABLE
from spde_core.report import latex
from spde_core.report.convergence_figures import convergence_plots
from spde_core.report.drawing import STYLE, Plot
from spde_core.report.efficiency import MEASURES, comparisons
from spde_core.report.ratio_figures import ratio_plots
from spde_core.report.remarks import remarks
from spde_core.report.results import Results, case_keys
from spde_core.report.sample_figure import sample_plots
from spde_core.report.summary import Summary, tally
from spde_core.sweep import files
from spde_core.sweep.columns import ERRORS, parameter_columns
from spde_core.sweep.folder import Folder
from spde_core.sweep.study.expansion import Expansion

_MOST_ROWS = 5000


@dataclass(frozen=True)
class _Table:
    columns: list[str]
    rows: list[list[Any]]
    left_out: int


def write_report(folder: Folder, expansion: Expansion) -> None:
    results = Results.read(folder)
    failed = {row["case"] for row in results.failures}
    (folder / "figures").mkdir(exist_ok=True)
    with mpl.rc_context(STYLE):
        plots = {
            "ratio": ratio_plots(results.ratios),
            "convergence": convergence_plots(results.errors, results.orders),
            "sample": sample_plots([c for c in expansion.cases.values() if c.name not in failed]),
        }
        figures = {key: [_saved(plot, folder) for plot in made] for key, made in plots.items()}
    if len(results.errors):
        table = latex.convergence_table(results.errors, results.orders)
        files.write_text(folder / "convergence.tex", table)

    study = expansion.study
    target = study.convergence.target_error if study.convergence else None
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("spde_core.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"cell": _cell, "plain": _plain, "tally": tally}
    page = templates.get_template("report.html").render(
        study=study,
        record=results.record,
        study_file=yaml.dump(
            results.record["study"], sort_keys=False, allow_unicode=True, width=200
        ),
        file_name=shlex.quote(f"{study.name}.yaml"),
        summary=Summary.of(results),
        remarks=remarks(expansion),
        figures=figures,
        ratios=_ratio_table(results.ratios),
        errors=_error_table(results.errors),
        orders=_table(
            _with_marks(results.orders, ["order"]),
            [name for name in results.orders if name != "order_widening"],
        ),
        comparisons=list(comparisons(results.errors, target)),
        measures=MEASURES,
    )
    files.write_text(folder / "report.html", page)


def _saved(plot: Plot, folder: Folder) -> dict[str, str]:
    plot.save(folder / "figures")
    png = base64.b64encode((folder / "figures" / f"{plot.name}.png").read_bytes()).decode()
    return {"name": plot.name, "caption": plot.caption, "png": png}


def _table(table: pd.DataFrame, columns: list[str]) -> _Table | None:
    if table.empty:
        return None
    filled = [name for name in columns if (table[name].notna() & (table[name] != "")).any()]
    rows = table[filled].head(_MOST_ROWS).astype(object).to_numpy().tolist()
    return _Table(filled, rows, len(table) - len(rows))


def _ratio_table(ratios: pd.DataFrame) -> _Table | None:
    if ratios.empty:
        return None
    others = ratios[list(CHECKS)[1:]].to_dict("records")
    remarkable = [
        "; ".join(f"{CHECKS[k]} {v}" for k, v in row.items() if v not in (HOLDS, NOT_APPLICABLE))
        for row in others
    ]
    columns = [*case_keys(ratios), "iota", "ratio", "ratio_se", "ratio_exact", "bound", "verdict"]
    columns += ["verdict_basis"]
    columns += ["corollary_ratio", "max_weight", "budget_z", "quadrature_error", "other checks"]
    table = _with_marks(ratios, ["ratio"]).assign(
        **{"other checks": [text or "hold" for text in remarkable]}
    )
    # Rows that need attention come first, so that a cut never hides them.
    attention = -(ratios["alarms"] != "").to_numpy(int) - (
        table["other checks"] != "hold"
    ).to_numpy(int)
    return _table(table.iloc[attention.argsort(kind="stable")], columns)


def _error_table(errors: pd.DataFrame) -> _Table | None:
    if errors.empty:
        return None
    sampled = (errors["method"] != "exact").any()
    columns = [*parameter_columns(list(errors)), "schedule", "grid", "n", "J", "L", *MEASURES]
    columns += [error + end for error in ERRORS for end in ("", "_se")[: 1 + int(sampled)]]
    columns += ["reference_n", "reference_J", "reference_L", "quadrature_error"]
    return _table(_with_marks(errors, ERRORS), columns)


def _with_marks(table: pd.DataFrame, estimates: Sequence[str]) -> pd.DataFrame:
    """Standard errors widened as their intervals are, and marked where there is none."""
    if table.empty:
        return table
    marked = {}
    for name in estimates:
        widened = (table[f"{name}_se"] * table[f"{name}_widening"]).astype(object)
        marked[f"{name}_se"] = widened.mask(table[f"{name}_high"] == math.inf, "untrusted")
    return table.assign(**marked)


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
