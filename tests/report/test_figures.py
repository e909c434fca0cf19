"""What the figures show, read from their matplotlib objects."""

from contextlib import closing
from itertools import pairwise

import numpy as np
import psutil
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from spde_core import run_study
from spde_core.report.pdf_files import PdfFiles
from tests.helpers import HEAT

EQUATION = HEAT | {"noise": "cos(u)"}
GRADED = {"kind": "graded", "c_disc": 2}

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def refined(**section):
    return run_study({"paths": 64, "equation": EQUATION, "convergence": section})


def guides(figure):
    """By label, the slope of each guide line as it is drawn."""
    axes = figure.axes[0]
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    changes = (np.diff(np.log(line.get_xydata()), axis=0)[0] for line in axes.lines[-len(labels) :])
    return {label: dy / dx for label, (dx, dy) in zip(labels, changes, strict=True)}


def test_guides_are_the_named_slopes():
    figures = refined(J=3, n=[4, 8, 16], slopes=[0.25, 1]).figures
    assert guides(figures["final_error"]) == pytest.approx({"order 1/4": -0.25, "order 1": -1})
    assert guides(figures["final_error_against_longest_step"])["order 1"] == pytest.approx(1)


@pytest.mark.system
def test_declared_orders_do_not_speak_for_the_integrated_error():
    figures = refined(J=3, n=[16, 32, 64], integrator=["implicit-euler", "milstein"]).figures
    assert set(guides(figures["final_error"])) == {"order 1/2", "order 1"}
    assert all(label.startswith("fit") for label in guides(figures["integrated_error"]))


def test_a_fit_is_labelled_as_a_fit_and_only_panels_that_differ_are_drawn():
    found = refined(J=3, n=[4, 8, 16])
    order = found.orders["order"].sel(error="final", against="n").item()
    assert guides(found.figures["final_error"]) == pytest.approx({f"fit {order:.2f}": -order})
    labels = [axes.get_ylabel() for axes in found.figures["final_error"].axes]
    assert labels == ["final error", "local order in n"]


def test_the_guide_against_the_step_is_the_fit_in_that_step():
    found = refined(J=[2, 4, 8], n="J**2", slopes=[2], axes="dt")
    order = found.orders["order"].sel(error="final", against="J").item() / 2
    assert guides(found.figures["final_error"]) == pytest.approx({f"fit {order:.2f}": order})


def test_refining_space_alone_gives_full_panels_with_labels_apart():
    figure = refined(J=[2, 3, 4, 8], L=2, n=8).figures["final_error"]
    FigureCanvasAgg(figure).draw()
    for axes in figure.axes:
        assert axes.lines
        assert axes.yaxis.label.get_window_extent().x0 >= 0
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        assert not any(first.overlaps(second) for first, second in pairwise(boxes))


def test_each_line_of_a_sweep_has_its_own_look():
    sweep = {"J": [4, 8], "L": [2, 4], "n": [4, 8], "iota": [0, 0.1]}
    sweep |= {"schedule": ["uniform", "dyadic"], "grid": ["equidistant", GRADED]}
    figure = run_study({"paths": 0, "equation": HEAT, "sweep": sweep}).figures["ratio_against_n"]
    assert len({axes.get_title() for axes in figure.axes}) == 4
    for axes in figure.axes:
        lines = [line for line in axes.lines if line.get_marker() != "None"]
        assert len({(line.get_color(), line.get_marker()) for line in lines}) == len(lines) == 8


def test_a_second_process_draws_the_same_pdfs_and_may_die(tmp_path):
    sweep = {"J": 4, "n": [4, 8]}
    figure = run_study({"paths": 0, "equation": HEAT, "sweep": sweep}).figures["ratio_against_n"]
    figure.set_layout_engine("none")  # or each drawing would move the axes a little
    PdfFiles().add(figure, tmp_path / "ours.pdf")
    others = set(psutil.Process().children())
    with closing(PdfFiles(cores=2)) as pdfs:
        (helper,) = set(psutil.Process().children()) - others
        assert pdfs._helper.submit(figure).result() == (tmp_path / "ours.pdf").read_bytes()
        helper.kill()
        pdfs.add(figure, tmp_path / "rescued.pdf")
        assert pdfs._helper.submit(figure).result() is None
        pdfs.finish()
    assert (tmp_path / "rescued.pdf").read_bytes() == (tmp_path / "ours.pdf").read_bytes()
    assert not helper.is_running()


@pytest.mark.parametrize(("c_disc", "scale"), [(2, "linear"), (50, "log")])
def test_a_sweep_opens_with_every_ratio_below_its_own_bound(c_disc, scale):
    sweep = {"J": [2, 4], "n": [4, 8], "grid": [GRADED | {"c_disc": c_disc}, "equidistant"]}
    found = run_study({"paths": 0, "equation": HEAT, "sweep": sweep})
    (axes,), table = found.figures["bound"].axes, found.tables["ratios"]
    drawn = zip(axes.lines[0].get_ydata(), axes.patches[-1].get_data().values, strict=True)
    assert sorted(drawn) == sorted(zip(table["ratio"], table["bound"], strict=True))
    assert axes.get_yscale() == scale
    assert axes.get_ylim()[0] == 0 or scale == "log"


@pytest.mark.system
@pytest.mark.parametrize(
    ("keys", "error", "against"),
    [
        ({}, "final", "n"),
        ({"schedule": ["uniform", "dyadic"], "error": "integrated"}, "integrated", "cost"),
        ({"errors": "pathwise"}, "pathwise", "n"),
    ],
)
def test_a_convergence_study_opens_with_the_order_that_it_asks_for(keys, error, against):
    found = refined(J=3, n=[4, 8, 16], **keys)
    first = found.verdict.splitlines()[0]
    assert first.startswith(f"The order of the {error} error in {against} is ")
    fits = found.tables["orders"].query("error == @error and against == @against")
    assert float(first.split()[9]) == pytest.approx(fits["order"].iloc[0], abs=0.01)
    drawn = found.figures["order"].axes[0].lines[0].get_xydata()
    assert drawn.tolist() == found.tables["convergence"][[against, error]][:3].values.tolist()


def test_an_expectation_opens_with_sums_that_end_at_its_value():
    found = run_study({"equation": HEAT, "expectation": {"tolerance": 0.05}})
    value = found.tables["expectation"]["value"].item()
    assert found.figures["estimate"].axes[0].lines[0].get_ydata()[-1] == pytest.approx(value)
    assert float(found.verdict.split()[5]) == pytest.approx(value, abs=1e-3)


def test_a_single_mode_has_a_spectrum_and_a_power_of_ten_is_not_clipped():
    equation = HEAT | {"noise": 0.01, "initial": 0}
    figures = run_study({"paths": 8, "equation": equation, "statistics": {"J": 1, "n": 2}}).figures
    assert figures["spectrum"].axes[0].lines[-1].get_marker() == "o"
    figure = figures["observables"]
    FigureCanvasAgg(figure).draw()
    power = figure.axes[0].yaxis.get_offset_text()
    assert power.get_text()
    assert power.get_window_extent().y1 <= figure.bbox.y1


def test_a_mean_with_no_interval_is_hollow_and_its_neighbour_keeps_a_bar():
    section = {"J": 3, "n": 16, "times": [0.0625, 1]}
    equation = HEAT | {"noise": "3*u"}
    outcome = run_study({"paths": 300, "equation": equation, "statistics": section})
    early, late = outcome.tables["statistics"].itertuples()
    assert early.mean_high < late.mean_high == np.inf
    (axes,) = outcome.figures["observables"].axes
    (hollow,) = [line for line in axes.lines if line.get_markerfacecolor() == "white"]
    assert hollow.get_xydata().tolist() == [[1, late.mean]]
    (bar,) = axes.collections[-1].get_segments()
    assert bar.tolist() == [[0.0625, early.mean_low], [0.0625, early.mean_high]]
