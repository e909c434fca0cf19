"""An integrator's `output`, and the eigenvalues of the Laplacian that a step is given."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from spde_core import Discretisation, Equation, Integrator, PathOverflowError, limits, simulate
from spde_core.report.sample_figure import _one_path
from spde_core.scheme.problem import Problem
from tests.helpers import HEAT, convergence, refused, results, verdicts, warned

NOISY = HEAT | {"noise": "cos(u)", "drift": "-u**3"}


class Euler(Integrator):
    def step(self, step):
        return (step.coefficients + step.change) / (1 + step.dt * step.eigenvalues)


class Doubled(Euler):
    def output(self, step, coefficients):
        coefficients *= 2  # which must not reach the state
        return coefficients


def paths(integrator, equation=NOISY, spatial="spectral"):
    scheme = Discretisation(4, 4, integrator=integrator, spatial=spatial)
    return simulate(Equation(**equation), scheme, paths=3)["coefficients"].values


def test_simulate_and_the_sample_path_show_the_output_and_go_on_from_the_state():
    factors = np.array([1, 2, 2, 2, 2])
    np.testing.assert_allclose(paths(Doubled()), factors[:, None] * paths("implicit-euler"))
    doubled, plain = (
        _one_path(Problem(Equation(**NOISY), Discretisation(4, 4, integrator=kind)), 0)[1]
        for kind in (Doubled(), Euler())
    )
    np.testing.assert_array_equal(doubled, factors * plain)


class Blank(Euler):
    def output(self, step, coefficients):
        return 0 * coefficients


@pytest.mark.system
def test_every_error_is_that_of_the_output():
    """The output is 0, so each error is a norm of the solution t·√2·sin(πx)."""
    equation = {"noise": 0, "covariance": 1, "solution": "t*sqrt(2)*sin(pi*x)"}
    equation["manufactured"] = True
    section = {"J": 2, "n": [2, 4], "integrator": Blank()}
    section["errors"] = ["weak", "largest", "pathwise", "final_max"]
    for reference, rtol in (("solution", 1e-3), ({"n": 256, "integrator": "bdf2"}, 1e-2)):
        study = {"paths": 8, "equation": equation}
        errors, _ = convergence(study | {"convergence": section | {"reference": reference}})
        measured = errors[["final", "integrated", "weak", "largest", "pathwise", "final_max"]]
        np.testing.assert_allclose(measured, [[1, 3**-0.5, 1, 1, 1, 2**0.5]] * 2, rtol=rtol)
        assert verdicts(errors) == {"holds"}


@pytest.mark.system
def test_statistics_and_expectations_are_those_of_the_output():
    def tables(integrator):
        study = {"paths": 16, "equation": NOISY | {"initial": 0}}
        study["statistics"] = {"J": 4, "n": 4, "times": 2, "integrator": integrator}
        study["statistics"] |= {"average_from": 0.5, "observables": {"square": "integral(u**2)"}}
        study["expectation"] = {"J": 4, "n": "4*2**level", "integrator": integrator}
        study["expectation"] |= {"tolerance": 100, "most_levels": 3, "most_paths": 8}
        return results(study).tables

    doubled, plain = tables(Doubled()), tables(Euler())
    for name, column in (("statistics", "mean"), ("levels", "mean"), ("expectation", "value")):
        np.testing.assert_allclose(doubled[name][column], 4 * plain[name][column], rtol=1e-12)
    for name in ("statistics", "levels"):
        assert set(doubled[name]["replay_verdict"]) == {"holds"}


def test_the_replay_catches_an_output_that_mixes_the_paths():
    class Mixing(Euler):
        def output(self, step, coefficients):
            return coefficients + 1e-3 * coefficients.mean(axis=0)

    section = {"J": 4, "n": [2, 4], "integrator": Mixing(), "reference": "next"}
    errors, _ = convergence({"paths": 8, "equation": NOISY, "convergence": section})
    assert "holds" not in set(errors["replay_verdict"])


def with_output(function):
    return type("Processed", (Euler,), {"output": lambda self, s, c: function(s, c)})()


@pytest.mark.parametrize("wrong", [lambda s, c: c[0], lambda s, c: None, lambda s, c: 1j * c])
def test_a_wrong_output_is_refused(wrong):
    with refused("integrator.output", "wrong-result", r"\(path, J\)"):
        paths(with_output(wrong))


def test_an_output_must_keep_the_boundary_values():
    with refused("integrator", "lost-boundary-data", "its output"):
        paths(Doubled(), NOISY | {"boundary": {"value": 1}}, "elements")


def test_an_output_can_neither_hide_a_failed_path_nor_fail_unseen():
    with pytest.raises(PathOverflowError, match=r"`output` is not finite .* t = 0\.25"):
        paths(with_output(lambda step, c: c * (np.nan if step.t == 0.25 else 1)))
    exploding = NOISY | {"drift": "1e80*u**3"}
    with pytest.raises(PathOverflowError, match="overflowed"):
        paths(with_output(lambda step, c: np.zeros(c.shape)), exploding)


@dataclass
class Recording(Euler):
    substeps: int
    tolerance: float
    output: list = field(default_factory=list)

    def step(self, step):
        self.output.append(step.t)
        return super().step(step)


class Reporting(Euler):
    substeps = "auto"

    def output(self):
        return "a report"


class Calling(Euler):
    def __init__(self):
        self.output = print


@pytest.mark.parametrize("integrator", [Recording(50, 0.1), Reporting(), Calling()])
def test_attributes_with_these_names_may_serve_other_purposes(integrator):
    np.testing.assert_array_equal(paths(integrator), paths(Euler()))


def doubled(step, c):
    return 2 * c


@dataclass
class Given(Euler):
    output: object = doubled


class ByProperty(Euler):
    output = property(lambda self: doubled)


def test_an_output_may_be_a_function_on_the_object():
    assigned = Euler()
    assigned.output = lambda step, c: 2 * c
    for integrator in (Given(), ByProperty(), assigned):
        np.testing.assert_array_equal(paths(integrator), paths(Doubled()))


def test_an_output_that_the_class_calls_or_delegates_is_pointed_out():
    class CallingBack(Given):
        def step(self, step):
            self.output(step.t, step.u)
            return super().step(step)

    class Delegating(Euler):
        def __getattr__(self, name):
            return getattr(Doubled(), name)

    for integrator in (CallingBack(lambda time, u: None), Delegating()):
        with warned("unused-output"):
            np.testing.assert_array_equal(paths(integrator), paths(Euler()))


def test_a_method_that_is_not_taken_as_the_output_is_pointed_out():
    class Logging(Euler):
        def step(self, step):
            self.output(step.t, step.u)
            return super().step(step)

        def output(self, time, values):
            self.time = time

    class Mistaken(Euler):
        def output(self, coefficients):
            return 2 * coefficients

    for integrator in (Logging(), Mistaken()):
        with warned("unused-output"):
            np.testing.assert_array_equal(paths(integrator), paths(Euler()))


def laplacian(spatial="spectral", J=4, **keys):
    class Looking(Integrator):
        def step(self, step):
            self.laplacian = step.laplacian
            return step.coefficients

    scheme = Discretisation(J, 1, integrator=Looking(), spatial=spatial)
    simulate(Equation(**{"covariance": "l**-2"} | keys), scheme)
    return scheme.integrator.laplacian


def test_the_laplacian_does_not_depend_on_the_linear_part():
    k = np.pi * np.arange(1, 5)
    np.testing.assert_allclose(laplacian(diffusivity=3, power=2, damping=1), k**2)
    wave = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx"}}
    np.testing.assert_allclose(laplacian(**wave), [k**2, k**2])
    circle = {"boundary": "periodic", "length": "2*pi", "linear": "i*u_xx"}
    np.testing.assert_allclose(laplacian(J=5, **circle), [0, 1, 1, 4, 4], atol=1e-13)
    np.testing.assert_allclose(laplacian("differences", diffusivity=3), (10 * np.sin(k / 10)) ** 2)
    cosines = np.cos(k / 5)
    of_elements = 6 * 25 * (1 - cosines) / (2 + cosines)
    with_data = laplacian("elements", 5, diffusivity=3, boundary={"value": 1})
    np.testing.assert_allclose(with_data, [*of_elements, 0])


def test_rows_that_are_no_modes_of_the_laplacian_are_refused():
    with refused("integrator", "no-modes", "step.eigenvalues"):
        laplacian("elements", diffusivity="1 + x")
    with refused("integrator", "no-modes", "step.apply"):
        laplacian("elements", limits.EIGENPAIRS + 8, noise_modes=1)
