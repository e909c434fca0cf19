"""An error in a user's code shows their frames and the time, once, and none of our stack."""

import html
import importlib
import sys
import traceback
from contextlib import nullcontext

import numpy as np
import pytest
from distributed import Client

from spde_core import (
    Discretisation,
    Equation,
    InputError,
    Integrator,
    PathOverflowError,
    limits,
    run_study,
    simulate,
)
from spde_core.usercode.failures import UsersError
from tests.helpers import HEAT, warned

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


class SlipError(Exception):
    """Pickle cannot make one again, since its arguments are not those of its base."""

    def __init__(self, first, second):
        super().__init__(f"{first} <b>{second}</b>")


def slip(time):
    if time >= 0.5:
        raise SlipError("a slip", "of mine")
    return 1.0


class Slipping(Integrator):
    def step(self, step):
        return slip(step.t) * step.coefficients


class InApply(Integrator):
    def step(self, step):
        return step.apply(lambda z: slip(step.t) * np.exp(-z), step.coefficients)


class InOutput(Integrator):
    def step(self, step):
        return step.coefficients

    def output(self, step, coefficients):
        return slip(step.t) * coefficients


class UsingTheDrift(Integrator):
    def step(self, step):
        return step.coefficients + step.dt * step.project(step.f)


class MisusingProject(Integrator):
    def step(self, step):
        return step.project(step.u[:, :-1]) if step.t >= 0.5 else step.coefficients


def shown(error):
    """The functions in an error's traceback, after that of the test."""
    return [frame.name for frame in traceback.extract_tb(error.__traceback__)][1:]


def convergence(integrator, **equation):
    section = {"integrator": integrator, "J": 2, "n": [4, 8], "reference": "next"}
    section |= {"sigma": [1, 2, 3, 4, 5, 6]}
    return {"paths": 104, "equation": HEAT | {"noise": "sigma"} | equation, "convergence": section}


STEP, TIME = "in the step from t = 0.5 to 0.75", "at t = 0.5"


@pytest.mark.parametrize(
    ("integrator", "keys", "frames", "when"),
    [
        (Slipping(), {}, ["step", "slip"], STEP),
        (InOutput(), {}, ["output", "slip"], STEP),
        (InApply(), {}, ["step", "<lambda>", "slip"], STEP),
        ("etd", {"drift": lambda t, x, u: slip(t) * u}, ["<lambda>", "slip"], "at t = "),
        ("etd", {"noise": lambda t, x, u: slip(t) * u}, ["<lambda>", "slip"], "at t = "),
        (
            "etd",
            {"noise_matrix": lambda t, c: slip(t) * np.ones((len(c), 2, 2))},
            ["<lambda>", "slip"],
            TIME,
        ),
        ("etd", {"initial": lambda x: slip(1) * x}, ["<lambda>", "slip"], None),
    ],
)
def test_simulate_raises_the_users_error_with_their_frames(integrator, keys, frames, when):
    equation = Equation(**HEAT | keys)
    with pytest.raises(SlipError) as caught:
        simulate(equation, Discretisation(2, [4, 4], integrator=integrator))
    assert shown(caught.value) == ["simulate", *frames]
    notes = getattr(caught.value, "__notes__", [])
    assert [when in note for note in notes] == ([True] if when else [])


def test_a_callable_within_a_step_has_the_steps_time_once():
    equation = Equation(**HEAT, drift=lambda t, x, u: slip(0.5 if t == 0.25 else 0) * u)
    with pytest.raises(SlipError) as caught:
        simulate(equation, Discretisation(2, [4, 4], integrator=UsingTheDrift()))
    assert shown(caught.value) == ["simulate", "step", "<lambda>", "slip"]
    assert caught.value.__notes__ == ["This happened in the step from t = 0.25 to 0.5."]


def test_an_observable_has_its_time():
    observables = {"mine": lambda t, c: slip(0.5 if t == 0.5 else 0) * c[:, 0]}
    section = {"J": 2, "n": 4, "times": [0.25, 0.5, 1], "observables": observables}
    with pytest.raises(SlipError) as caught:
        run_study({"paths": 104, "equation": HEAT, "statistics": section}, progress=False)
    assert shown(caught.value) == ["run_study", "<lambda>", "slip"]
    assert TIME in caught.value.__notes__[0]


def test_a_wrong_call_of_ours_shows_the_users_line():
    with pytest.raises(InputError) as caught:
        simulate(Equation(**HEAT), Discretisation(2, [4, 4], integrator=MisusingProject()))
    assert shown(caught.value) == ["simulate", "step"]
    assert STEP in caught.value.__notes__[0]


def test_cases_that_fail_alike_are_told_once():
    with warned("failed-study"):
        results = run_study(convergence(MisusingProject()), progress=False)
    failures = results.tables["failures"]
    assert failures["same_as"].tolist() == ["", *[failures["case"][0]] * 5]
    page = results.write_report().read_text()
    for text in (results.verdict, failures.to_csv(), html.unescape(page)):
        assert text.count("return step.project(step.u[:, :-1])") == 1
        assert text.count("in the step from t = 0.5 to") == 1
        assert "spde_core/" not in text
    assert "6 cases failed" in results.verdict
    assert "; 2 more cases." in results.verdict


def test_a_fault_of_ours_below_a_users_line_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr("spde_core.scheme.integrators.step_input.finite_factor", None)
    with pytest.raises(TypeError) as caught:
        simulate(Equation(**HEAT), Discretisation(2, [4, 4], integrator=InApply()))
    assert shown(caught.value)[-1] == "checked"
    assert "step_input.py" in UsersError.of(caught.value).our_traceback


def test_code_from_an_installed_package_is_the_users_too(tmp_path, monkeypatch):
    (packages := tmp_path / "site-packages").mkdir()
    (packages / "my_schemes.py").write_text(
        "import numpy as np\n\ndef drift(t, x, u):\n    return np.linalg.inv(np.zeros((2, 2)))\n"
    )
    monkeypatch.syspath_prepend(packages)
    equation = Equation(**HEAT, drift=importlib.import_module("my_schemes").drift)
    with pytest.raises(np.linalg.LinAlgError) as caught:
        simulate(equation, Discretisation(2, [4, 4]))
    assert shown(caught.value) == ["simulate", "drift"]


def one_worker():
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", **addresses)


@pytest.mark.system
def test_an_error_on_a_worker_keeps_its_type():
    with one_worker() as client:
        with pytest.raises(SlipError, match="a slip <b>of mine") as caught:
            run_study(convergence(Slipping()), client=client, progress=False)
        assert "Compute Failed" not in str(client.get_worker_logs())
    assert shown(caught.value) == ["run_study"]
    frames, when = caught.value.__notes__
    assert "in the step from t = 0.5 to" in when
    assert "return slip(step.t) * step.coefficients" in frames
    assert "spde_core/" not in frames


class Late(Integrator):
    """From t = 0.5 on, it returns what its function makes of the step."""

    def __init__(self, function):
        self.function = function

    def step(self, step):
        return self.function(step) if step.t >= 0.5 else step.coefficients + step.change


def late(function, **keys):
    return simulate(Equation(**HEAT | keys), Discretisation(2, [4, 4], integrator=Late(function)))


@pytest.mark.parametrize(
    ("function", "kind", "words"),
    [
        (lambda step: np.sqrt(-1 - step.coefficients**2), PathOverflowError, f"NaN {STEP}"),
        (lambda step: step.coefficients / 0, PathOverflowError, f"an infinite value {STEP}"),
        (lambda step: None, InputError, "None, as it does without a `return`"),
        (lambda step: step.coefficients[0], InputError, "float64 values of shape (2,)"),
        (lambda step: (step.coefficients, 1), InputError, "an object of the type tuple"),
    ],
)
def test_a_wrong_result_names_the_method_and_the_time(function, kind, words):
    with pytest.raises(kind) as caught:
        late(function)
    assert f"`Late.step` returned {words}" in str(caught.value)
    assert STEP in str(caught.value)
    assert "stiff" not in str(caught.value)


@pytest.mark.parametrize("drift", ["1e20*u**9", "exp(exp(9 + u))"])
def test_a_drift_that_overflows_is_not_blamed_on_the_step(drift):
    with pytest.raises(PathOverflowError, match="a path overflowed"):
        late(lambda step: step.coefficients + step.change, drift=drift, initial=5)


ESCAPES = [
    (lambda step: next(iter([])), RuntimeError, "StopIteration"),
    (lambda step: sys.exit("diverged"), RuntimeError, r"SystemExit\('diverged'\)"),
    (lambda step: np.empty(2**50), MemoryError, "Unable to allocate"),
]


@pytest.mark.parametrize("on_a_worker", [False, pytest.param(True, marks=pytest.mark.system)])
@pytest.mark.parametrize(("function", "kind", "words"), ESCAPES)
def test_an_exit_or_a_lack_of_memory_has_its_line_and_time(function, kind, words, on_a_worker):
    cluster = one_worker() if on_a_worker else nullcontext()
    with cluster as client, pytest.raises(kind, match=words) as caught:
        run_study(convergence(Late(function)), client=client, progress=False)
    text = UsersError.of(caught.value).text
    assert STEP in text
    assert "in <lambda>" in text


def test_a_lack_of_memory_in_our_code_is_left_to_a_larger_worker(monkeypatch):
    monkeypatch.setattr(limits, "WORKER_BYTES", 2**70)
    with pytest.raises(MemoryError) as caught:
        late(lambda step: step.normals(2**45))
    assert UsersError.of(caught.value) is None
