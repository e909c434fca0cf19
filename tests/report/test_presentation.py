"""What people read: typeset formulas, the progress and the length of an outcome."""

import io
import subprocess
import sys
import xml.etree.ElementTree as ET

import pytest
from latex2mathml.converter import convert

from spde_core.cli import bundled
from spde_core.cli.main import main
from spde_core.report.remarks import remarks
from spde_core.report.statement import Statement
from spde_core.report.typesetting import typeset
from spde_core.running.progress import Display, Progress, State, save_state, state_of_run
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import load_study, validate_study
from tests.helpers import HEAT, summary


@pytest.mark.parametrize(
    ("formula", "latex"),
    [
        ("(1 - u)/(1 + u^2)", r"\frac{1 - u}{1 + {u}^{2}}"),
        ("-(a + b)*u", r"-\left(a + b\right)\, u"),
        ("a - (b - u)", r"a - \left(b - u\right)"),
        ("(-u)**2", r"{\left(-u\right)}^{2}"),
        ("(u**2)**3", r"{\left({u}^{2}\right)}^{3}"),
        ("u*2*(-x)", r"u \cdot 2\, \left(-x\right)"),
        ("sigma_1*abs(u_x)", r"{\sigma }_{1}\, \left|{u}_{x}\right|"),
        ("(x < 1e-5)*l", r"\mathbf{1}_{x \lt 10^{-5}}\, \ell"),
        ("dx(laplacian(u))*v", r"\left(\partial_{x} \Delta u\right)\, v"),
        ("2*laplacian(u**3 - conj(u))", r"2\, \Delta \left({u}^{3} - \overline{u}\right)"),
        ("<script>", r"\cdots"),
    ],
)
def test_formulas_keep_their_meaning(formula, latex):
    assert typeset(formula) == latex


@pytest.mark.parametrize("name", bundled.examples())
def test_every_shipped_equation_is_typeset_whole(name):
    statement = Statement.of(load_study(bundled.examples()[name]).equation)
    for latex in filter(
        None, (*statement.equations, *statement.starts, statement.noise, statement.region)
    ):
        assert "\\" not in "".join(ET.fromstring(convert(latex)).itertext())
        assert "cdots" not in latex


@pytest.mark.parametrize("name", ["heat", "quick"])
def test_the_first_studies_lie_within_the_papers_assumptions(name):
    assert remarks(Expansion(load_study(bundled.examples()[name]))) == []


def test_the_first_time_left_is_not_set_by_a_slow_first_task():
    states = []
    progress = Progress(State(0, 0, 200, 0), 200, states.append)
    progress.add(0.05, seconds=6, workers=2)  # it compiled the kernels
    assert 100 < (200 - states[0].done) / states[0].speed < 300
    for _ in range(50):  # this machine is three times as slow as estimated
        progress.add(2, seconds=6, workers=2)
    assert (200 - states[-1].done) / states[-1].speed == pytest.approx(150, rel=0.1)


def test_the_shards_of_the_latest_round_add_up(tmp_path):
    for number, state in enumerate([State(2, 10, 100, 1), State(2, 30, 100, 2), State(1, 5, 5, 0)]):
        save_state(tmp_path / f"progress-{number}.json", state)
    assert state_of_run(tmp_path).in_words() == "40% done, about 20 s left, in round 2"


@pytest.mark.parametrize("as_bar", [True, False])
def test_progress_takes_few_lines(as_bar, monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := io.StringIO())
    monkeypatch.setattr("spde_core.running.progress._LEAST_PAUSE", 0)
    display = Display(as_bar)
    for done in range(1000):
        display.show(State(0, done, 1000, 1))
    assert screen.getvalue().count("\n") == (0 if as_bar else 4)
    assert " 75%" in f" {screen.getvalue()}".replace("\n", " ")


def test_a_long_outcome_is_cut_and_says_so():
    section = {"g": [*range(2, 6)], "J": 2, "n": [2, 4]}
    outcome = summary({"equation": HEAT | {"covariance": "l**-g"}, "convergence": section})
    assert len(outcome.as_text().splitlines()) > 10
    short = outcome.as_text(most_lines=10).splitlines()
    assert (len(short), short[0]) == (11, outcome.headline[0])
    assert short[-1].startswith("`spde-sweep show` prints")


@pytest.mark.parametrize(("typed", "count"), [("[1,2]", 2), ("[0,1,2]", 3), ("[10,25]", 2)])
def test_a_list_without_spaces(typed, count, tmp_path):
    text = f"equation: {{covariance: s}}\nsweep:\n  J: 1\n  n: 1\n  s: {typed}"
    (tmp_path / "tight.yaml").write_text(text)
    study = load_study(tmp_path / "tight.yaml")
    assert len(Expansion(validate_study(study.as_data())).cases) == count


def test_an_interrupt_within_a_finaliser_is_not_lost():
    code = """
import signal, sys, time
from spde_core.cli import steps
signal.signal(signal.SIGTERM, signal.default_int_handler)
sys.unraisablehook = steps._repeat_lost_interrupt
class Dying:
    def __del__(self):
        raise KeyboardInterrupt
try:
    Dying()
    time.sleep(20)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "interrupted\n"


def test_remarks_that_call_for_no_action_are_left_to_show():
    sections = {"sweep": {"J": 2, "n": 4}, "convergence": {"J": 2, "n": [4, 8]}}
    outcome = summary({"paths": 256, "equation": HEAT | {"noise": "cos(u)"}} | sections)
    for remark in ("No exact value", "weak error"):
        assert remark in outcome.as_text()
        assert remark not in outcome.as_text(most_lines=100)


def test_every_example_is_listed_once_with_its_line(capsys):
    assert main(["init", "--list"]) == 0
    rows = [
        line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines() if line[:1] == " "
    ]
    assert sorted(name for name, _ in rows) == sorted(bundled.examples())


def test_an_example_brings_its_mesh_and_spares_another(tmp_path):
    assert main(["init", "plate", "-o", str(tmp_path / "a.yaml")]) == 0
    assert main(["init", "plate", "-o", str(tmp_path / "b.yaml")]) == 0
    assert load_study(tmp_path / "b.yaml").equation.mesh.name == "plate.msh"
    (tmp_path / "plate.msh").write_text("mine")
    with pytest.raises(SystemExit, match="2"):
        main(["init", "plate", "-o", str(tmp_path / "c.yaml")])
    assert (tmp_path / "plate.msh").read_text() == "mine"
    assert not (tmp_path / "c.yaml").exists()
