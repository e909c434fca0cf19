"""All the figures of a study."""

import matplotlib as mpl
from matplotlib.figure import Figure

from spde_core.report.grid_figure import grid_plots
from spde_core.report.results import Results
from spde_core.report.sample_figure import sample_plots
from spde_core.studies.drawing import STYLE, Plot
from spde_core.studies.expansion import Expansion


def case_plots(results: Results, expansion: Expansion | None) -> list[Plot]:
    """Those that belong to no kind of study."""
    failed = {row["case"] for row in results.failures}
    cases = [c for c in (expansion.cases.values() if expansion else ()) if c.name not in failed]
    return [*sample_plots(cases), *grid_plots(cases)]


def all_figures(results: Results, expansion: Expansion | None) -> dict[str, Figure]:
    with mpl.rc_context(STYLE):
        plots = case_plots(results, expansion)
        plots += [
            plot for kind, own in results.sections() for plot in kind.plots(results.tables, own)
        ]
        panels = {name: figure for plot in plots for name, figure in plot.single_panels()}
    return {plot.name: plot.figure for plot in plots} | panels
