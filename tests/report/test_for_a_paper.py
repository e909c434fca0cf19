"""The convergence figures, the LaTeX table and the notes, for studies of many shapes."""

import copy
import re
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from spde_core import run_study
from spde_core.notes import Note
from spde_core.report.summary import Summary
from spde_core.studies import wording
from spde_core.studies.convergence import figures, latex
from spde_core.studies.convergence.facets import facets_of
from spde_core.studies.convergence.question import local_orders
from spde_core.studies.drawing import Panel, Plot, log_ticks, styled
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests.helpers import results

ROUGH = {"covariance": "l**-g", "parameters": {"g": 2}}
STUDIES = {
    "in time": {"J": 64, "n": [8, 16, 32], "slopes": 0.5},
    "many": {"g": [2, 3, 4, 5], "integrator": ["implicit-euler", "etd"], "J": 8, "n": [2, 4, 8]},
    "on a grid": {"spatial": "differences", "J": [3, 7, 15], "n": 4096},
}


@cache
def exact(name):
    return results({"paths": 0, "equation": ROUGH, "convergence": STUDIES[name]})


def drawn(outcome, name, **keys):
    section = outcome.study.convergence.model_copy(update=keys)
    with styled():
        return next(plot for plot in figures.plots(outcome.tables, section) if plot.name == name)


def table_of(outcome):
    return latex.text(outcome.tables, outcome.study.convergence, outcome.study.equation)


def guide_labels(plot):
    return [text.get_text() for text in plot.figure.axes[0].get_legend().get_texts()]


def assert_guides_lie_beside_the_data(axes):
    """Distances are upright, in shares of the panel's height."""
    guides = axes.lines[-len(axes.get_legend().get_texts()) :]
    series = [np.log(line.get_xydata()) for line in axes.lines if line.get_marker() != "None"]
    height = np.ptp(np.log(axes.get_ylim()))
    for guide in guides:
        x, y = np.linspace(*np.log(guide.get_xydata()), 20).T
        gaps = [y - np.interp(x, *points[np.argsort(points[:, 0])].T) for points in series]
        assert all(np.ptp(np.sign(gap)) == 0 for gap in gaps)
        assert 0.03 < np.abs(gaps).min() / height < 0.15


def test_the_weak_error_has_its_own_slopes():
    outcome = exact("in time")
    assert guide_labels(drawn(outcome, "final_error")) == ["order 1/2"]
    order = outcome.tables["orders"].query("error == 'weak' and against == 'n'")["order"].item()
    assert guide_labels(drawn(outcome, "weak_error")) == [f"fit {order:.2f}"]
    assert guide_labels(drawn(outcome, "weak_error", weak_slopes=[1])) == ["order 1"]
    assert guide_labels(drawn(outcome, "weak_error", errors=["weak"])) == ["order 1/2"]


@pytest.mark.parametrize("slopes", [None, [0.5], [0.25, 1]])
def test_guides_lie_beside_one_series(slopes):
    plot = drawn(exact("in time"), "final_error", slopes=slopes)
    assert_guides_lie_beside_the_data(plot.figure.axes[0])


@pytest.mark.system
def test_many_series_are_split_by_their_parameter_and_all_are_drawn():
    outcome = exact("many")
    plot = drawn(outcome, "final_error")
    assert [axes.get_title() for axes in plot.figure.axes] == [f"g = {g}" for g in (2, 3, 4, 5)]
    lines = [
        line for axes in plot.figure.axes for line in axes.lines if line.get_marker() != "None"
    ]
    heights = np.concatenate([line.get_ydata() for line in lines])
    assert heights.tolist() == outcome.tables["convergence"]["final"].tolist()
    assert len({(line.get_label(), line.get_color()) for line in lines}) == 2
    assert "final_error_against_n" in dict(plot.single_panels())
    assert len(drawn(outcome, "final_error_local_order").figure.axes) == 4
    for axes in plot.figure.axes:
        assert_guides_lie_beside_the_data(axes)


@pytest.mark.parametrize(("values", "sizes"), [(6, [6]), (13, [5, 5, 3]), (100, [6, 6, 6])])
def test_the_values_of_one_parameter_are_split_into_runs(values, sizes):
    table = pd.DataFrame({"g": range(values), "schedule": "uniform", "grid": "equidistant"})
    assert [len(facet.labels) for facet in facets_of(wording.with_series(table))] == sizes


@pytest.mark.parametrize("limits", [(1.2e-6, 4.8e-6), (0.004, 0.3), (0.5, 1.1), (1e-3, 1e4)])
def test_ticks_have_one_style_and_stand_apart(limits):
    with styled():
        axes = Figure(figsize=(3.4, 2.6)).subplots()
        axes.set(xscale="log", xlim=limits)
        log_ticks(axes.xaxis, limits)
        FigureCanvasAgg(axes.figure).draw()
    labels = [t for t in axes.get_xticklabels() if limits[0] <= t.get_position()[0] <= limits[1]]
    assert len(labels) >= 2
    for label in labels:
        factor, power = re.fullmatch(r"(?:(.*)·)?\$10\^\{(.*)\}\$", label.get_text()).groups()
        assert float(factor or 1) * 10.0 ** int(power) == pytest.approx(label.get_position()[0])
    boxes = [label.get_window_extent() for label in labels]
    assert not any(first.overlaps(second) for first, second in pairwise(boxes))


def test_the_widest_ticks_leave_room_for_a_label_of_two_lines():
    def draw(axes):
        axes.set(
            yscale="log", ylim=(1.05e-12, 2.3e-12), ylabel="final difference\nfrom a finer one"
        )
        log_ticks(axes.yaxis, axes.get_ylim())

    with styled():
        figure = Plot.of_panels("narrow", "", [Panel("", draw)]).figure
        FigureCanvasAgg(figure).draw()
    assert figure.axes[0].yaxis.label.get_window_extent().x0 >= 0


def body_of(text):
    """The cells of the first table's rows, but for its fits."""
    lines = text.split("\\toprule")[1].split("\\bottomrule")[0].splitlines()
    return [line[:-3].split(" & ") for line in lines if " & " in line and "fit" not in line]


@pytest.mark.parametrize(
    ("name", "symbol", "sizes", "constant"),
    [
        ("in time", r"$\Delta t$", [-3, -4, -5], "$J$~=~64"),
        ("on a grid", "$h$", [-2, -3, -4], r"$\Delta t$~=~$2^{-12}$"),
    ],
)
def test_the_table_has_the_step_or_the_width_and_the_orders_in_it(name, symbol, sizes, constant):
    text, errors = table_of(exact(name)), exact(name).tables["convergence"]["final"]
    head, *rows = body_of(text)
    assert head[:3] == [symbol, "final", "order"]
    assert [row[0] for row in rows] == [f"$2^{{{power}}}$" for power in sizes]
    for row, error in zip(rows, errors, strict=True):
        printed = float(row[1].strip("$}").replace(r" \cdot 10^{", "e"))
        assert printed == pytest.approx(error, rel=5e-3)
    orders = [float(row[2].strip("$")) for row in rows[1:]]
    assert orders == pytest.approx(-np.diff(np.log2(errors)), abs=0.005)
    assert constant in re.search(r"\\caption\{.*", text.split("\\fi\n")[1])[0]


def test_a_local_order_in_another_measure_passes_over_a_resolution_that_was_left_out():
    rows = pd.DataFrame({"refined": "J", "J": [3, 7, 15], "cells": [4, 8, 16], "final": [16, 9, 1]})
    rows["final_local_order"] = [np.nan, np.nan, np.log(16) / np.log(5)]
    assert local_orders(rows, "final", "cells")[2].value == pytest.approx(2)


@pytest.mark.system
def test_a_note_is_said_once_with_its_series_and_each_row_keeps_its_own():
    outcome = exact("many")
    fits = outcome.tables["orders"].query("error != 'weak' and against == 'n'")
    fits = fits[fits["notes"].str.contains("not settled")]
    assert fits["notes"].nunique() > 3
    (line,) = [line for line in Summary.of(outcome).notes if "not settled" in line]
    assert "The figures are those of the first" in line
    for fit in fits.itertuples():
        assert f"g = {fit.g}, {fit.integrator}" in line or "all 8 series" in line


def test_only_notes_that_differ_in_no_more_than_figures_are_gathered():
    notes = [
        Note("unsettled-order", "Not settled: 0.5, -0.25, 1e-03.", "Add some."),
        Note("unstable-integrator", "bdf2 is unstable by 1.5."),
        Note("unsettled-order", "Not settled: 0.7, 0.8.", "Add some."),
        Note("unsettled-order", "Not settled: 0.7, 0.8."),
        Note("unstable-integrator", "bdf3 is unstable by 1.5."),
    ]
    groups = wording.gathered((note, place) for place, note in enumerate(notes))
    assert [list(group) for group in groups] == [[0, 2], [1], [3], [4]]


def test_a_statistics_note_lists_its_observables():
    section = {"J": 2, "n": 2, "times": 1, "observables": ["norm**2", "integral(u**4)"]}
    outcome = results({"paths": 20, "equation": ROUGH, "statistics": section})
    (line,) = [line for line in Summary.of(outcome).notes if "Too few paths" in line]
    assert "norm**2 and integral(u**4) at t = 1" in line


def test_a_warning_before_the_run_is_said_once_with_its_cases():
    sweep = {"J": 8, "n": [2, 3, 4], "integrator": "explicit-euler"}
    (warning,) = Expansion(validate_study({"equation": ROUGH, "sweep": sweep})).warnings
    assert warning.code == "unstable-integrator"
    assert all(f"n = {n}" in str(warning) for n in sweep["n"])


def test_differences_are_named_with_their_norm_and_their_average():
    section = {"J": 2, "n": [4, 8], "reference": "next", "lebesgue": 4, "average_from": 0.5}
    outcome = results({"equation": ROUGH, "convergence": section | {"errors": ["final", "weak"]}})
    summary = Summary.of(outcome)
    assert summary.headline[0].startswith("The order of the final L^4 difference in n is")
    assert "They are not the errors" in summary.headline[1]
    assert "order of the weak difference of the time average" in summary.as_text()
    label = drawn(outcome, "final_error").figure.axes[0].get_ylabel()
    assert label == "final $L^{4}$ difference\nfrom a twice finer resolution"
    assert "differences in $L^{4}$" in table_of(outcome)
    assert "averaged over time from t~=~0.5" in table_of(outcome)


def test_errors_against_a_known_solution_say_so():
    equation = {"noise_modes": 1, "noise": "u/2", "calculus": "stratonovich"}
    equation["solution"] = "exp(brownian(1)/2 - pi**2*t)*sin(pi*x)"
    outcome = results({"paths": 8, "equation": equation, "convergence": {"J": 1, "n": [4, 8]}})
    plot = drawn(outcome, "final_error")
    label = plot.figure.axes[0].get_ylabel()
    for text in (Summary.of(outcome).headline[1], table_of(outcome), plot.caption, label):
        assert "against the known solution" in text


@pytest.mark.system
def test_no_part_of_a_report_presents_differences_as_errors(tmp_path):
    section = {"integrator": ["implicit-euler", "etd"], "J": 2, "n": [4, 8], "reference": "next"}
    study = {"equation": ROUGH, "convergence": section | {"target_error": 0.1}}
    outcome = run_study(study, directory=tmp_path, progress=False)
    page = outcome.write_report().read_text().split("<h2>Convergence</h2>")[1]
    verdict, table = outcome.verdict, (outcome.folder / "convergence.tex").read_text()
    labels = {name: figure.axes[0].get_ylabel() for name, figure in outcome.figures.items()}
    for text in (verdict, page, table):
        assert "cannot see a scheme that converges to a wrong limit" in text
        assert not re.search("(final|integrated|weak) error|final_limit|information limit of", text)
    assert "for a final difference of 0.1" in verdict
    assert "cheapest way to a difference" in page
    assert all("difference" in labels[name] for name in ("order", "work_precision", "weak_error"))


def test_the_table_gives_at_most_two_uncertain_digits():
    outcome = exact("in time")
    tables = copy.deepcopy(outcome.tables)
    tables["convergence"]["final"] = [0.012345, 0.012345, 1.7e-5]
    tables["convergence"]["final_se"] = [0.00021, 0.00205, 7.65e-4]
    _, *rows = body_of(latex.text(tables, outcome.study.convergence, outcome.study.equation))
    expected = [r"$1.23(3) \cdot 10^{-2}$", r"$1.23(21) \cdot 10^{-2}$", r"$0.2(77) \cdot 10^{-4}$"]
    assert [row[1] for row in rows] == expected
